"""Real sweeps of tiny trainings, each trial in a process of its own."""

import json
import signal
import subprocess
import sys

import psutil
import pytest

from tests.sweeps.watching import QUICK, SMALL_CAP, eventually, is_over, results, wandb_run
from wesn.cli import main
from wesn.host import environment
from wesn.training.running import train_from_arguments

GRID = """
name: tiny
project: elsewhere
method: grid
metric: {name: val/bits_per_second, goal: minimize}
parameters:
  budget.nodes: {values: [9999, 3]}
  budget.rate: {values: [0.6, 0.3]}
"""
# Holds a trial in its first stage until the test lets it go.
HOLD = """
import os, pathlib, time
import lightning

class Hold(lightning.Callback):
    def on_train_start(self, *_):
        if pathlib.Path("hold").exists():
            pathlib.Path(f"{os.getpid()}.pid").touch()
            time.sleep(600)
"""


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    root = tmp_path_factory.mktemp("swept")
    (root / "sweep.yaml").write_text(GRID)
    (root / "mine.yaml").write_text("seed: 1")
    argv = [
        "sweep",
        str(root / "sweep.yaml"),
        f"--out={root / 'out'}",
        f"--config={root / 'mine.yaml'}",
        *QUICK,
    ]
    with environment(
        {"SLURM_NTASKS": "4", "SLURM_PROCID": "1"}
    ):  # trials are no ranks of the job around them
        assert main([*argv, "--parallel=2"]) == 0
    return root / "out", argv


def test_a_failed_trial_is_recorded_and_the_rest_go_on(swept):
    out, _ = swept
    rows = results(out)
    assert [(row["budget.nodes"], row["budget.rate"], row["status"]) for row in rows] == [
        ("9999", "0.6", "failed"),
        ("9999", "0.3", "failed"),
        ("3", "0.6", "finished"),
        ("3", "0.3", "finished"),
    ]
    assert "candidate nodes" in rows[0]["error"]
    assert float(rows[3]["test/rate_max"]) <= 0.3
    page = (out / "compare.html").read_text()
    assert "dynamic rate=0.3" in page
    assert "trial-000 failed" in page


def test_trials_share_stages_and_equal_separate_runs(swept, tmp_path):
    out, _ = swept
    logs = "".join(path.read_text() for path in out.glob("logs/*.log"))
    assert logs.count("Stage 'select' is reused") == logs.count("Stage 'decode' is reused") == 1
    alone = train_from_arguments(
        [*QUICK, "--seed=1", "--budget.nodes=3", "--budget.rate=0.3", f"--out={tmp_path}"]
    )
    metrics = json.loads((out / "trial-003/metrics.json").read_text())
    assert metrics["nodes"] == alone.metrics["nodes"]
    assert metrics["test/loss"] == pytest.approx(alone.metrics["test/loss"], rel=1e-3)  # threads may differ


def test_each_trial_is_a_wandb_run_of_one_group(swept):
    (first, _), (second, data) = (wandb_run(swept[0] / name) for name in ("trial-002", "trial-003"))
    assert first.run_id != second.run_id
    assert first.run_group == second.run_group
    assert (first.run_group[:4], first.project) == ("tiny", "elsewhere")
    assert b"val/bits_per_second" in data


def test_only_the_same_sweep_goes_on_in_a_folder(swept, refused, capsys):
    out, argv = swept
    before = {path: path.stat().st_mtime_ns for path in (*out.glob("trial-*/*"), *out.glob("logs/*"))}
    assert main(argv) == 0
    assert "trial-003, val/bits_per_second" in capsys.readouterr().out
    assert "changed: train options" in refused(*argv, "--seed=5")
    for file, old, new, cause in (
        ("sweep.yaml", "0.6", "0.7", "sweep file"),
        ("mine.yaml", "1", "2", "recipe"),
    ):
        text = (path := out.parent / file).read_text()
        path.write_text(text.replace(old, new))
        assert f"changed: {cause}" in refused(*argv)
        path.write_text(text)
    assert before == {path: path.stat().st_mtime_ns for path in before}


def test_kills_and_ctrl_c_leave_no_process_and_lose_no_trial(tmp_path, monkeypatch, refused):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "holding.py").write_text(HOLD)
    (tmp_path / "sweep.yaml").write_text("method: grid\nparameters: {seed: {values: [0, 1]}}")
    (tmp_path / "hold").touch()
    argv = [
        "sweep",
        "sweep.yaml",
        "--out=out",
        "--config=full_cap",
        SMALL_CAP,
        "--trainer.callbacks=holding.Hold",
        *QUICK,
    ]

    def held_trial():
        path = eventually(lambda: next(tmp_path.glob("*.pid"), None))
        path.unlink()
        return psutil.Process(int(path.stem))

    for stop, status in ((signal.SIGKILL, "running"), (signal.SIGINT, "interrupted")):
        sweep = psutil.Popen([sys.executable, "-m", "wesn", *argv], stdin=subprocess.DEVNULL)
        try:
            if stop == signal.SIGKILL:
                held_trial().kill()
            held_trial()
            assert "Another sweep is running" in refused(*argv)
            family = sweep.children(recursive=True)
            sweep.send_signal(stop)
            assert sweep.wait(100) in (130, -signal.SIGKILL)
        finally:
            if not is_over(sweep):
                sweep.kill()
        eventually(lambda family=family: all(map(is_over, family)))
        assert [row["status"] for row in results(tmp_path / "out")] == ["failed", status]
    assert "signal 9" in results(tmp_path / "out")[0]["error"]

    (tmp_path / "hold").unlink()
    assert main([*argv, "--retry_failed"]) == 0
    assert [row["status"] for row in results(tmp_path / "out")] == ["finished", "finished"]
