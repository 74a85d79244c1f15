"""Run folders that earlier releases stored still open, predict what they did, and export again."""

import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from tests.stored import make
from tests.stored.make import RUNS, answers
from wesn.cli import main
from wesn.experiments import load_run, predict

RELEASES = {"v1": "36f92b14023e6a24e3517c32e4968bb680432a9d"}


@pytest.fixture(scope="module", params=RELEASES)
def stored(request, tmp_path_factory):
    """Recordings and runs, written by a release's own code from the repository's history."""
    code, folder = (tmp_path_factory.mktemp(name) for name in ("release", "stored"))
    argv = ["git", "archive", RELEASES[request.param], "wesn", "configs", "tests/planted.py"]
    root = Path(__file__).parents[2]
    if not shutil.which("git") or (archive := subprocess.run(argv, cwd=root, capture_output=True)).returncode:
        pytest.skip("needs a git clone with its history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(code, filter="data")
    subprocess.run(
        [sys.executable, make.__file__, folder], env=os.environ | {"PYTHONPATH": str(code)}, check=True
    )
    return folder


@pytest.mark.parametrize("stored", ["v1"], indirect=True)
def test_the_first_release_left_a_run_of_each_kind(stored):
    assert {path.parent.name for path in stored.glob("runs/*/model.ckpt")} == set(RUNS)
    assert not list(stored.glob("runs/*/onnx/node_*.onnx"))  # today's code would have written those


@pytest.mark.parametrize("recipe", RUNS)
def test_a_stored_run_predicts_as_it_did(stored, recipe, tmp_path, caplog):
    run = shutil.copytree(stored / "runs" / recipe, tmp_path / "run")
    recording = stored / "recordings" / RUNS[recipe][0] / "run0_raw.fif"
    then = [pytest.approx(row, abs=5e-3) for row in json.loads((run / "predicted.json").read_text())]
    old_manifest = json.loads((run / "onnx/manifest.json").read_text())
    assert load_run(run).metrics["nodes"] == [node["name"] for node in old_manifest["nodes"]]
    assert answers(run, recording) == then
    assert answers(run / "onnx", recording) == then
    assert ("counts no bits" in caplog.text) == ("devices" not in old_manifest)

    assert main(["export", str(run)]) == 0
    manifest = json.loads((run / "onnx/manifest.json").read_text())
    assert set(old_manifest) <= set(manifest)
    assert all(manifest[key] == old_manifest[key] for key in ("channels", "nodes", "initial_state"))
    assert answers(run / "onnx", recording) == then
    assert predict(run / "onnx", [recording]).passed.bits > 0
    # The whole graph, as a program written for the old manifest runs it.
    (run / "onnx/manifest.json").write_text(json.dumps(old_manifest))
    assert answers(run / "onnx", recording) == then
