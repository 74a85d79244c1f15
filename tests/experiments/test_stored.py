"""Run folders that earlier releases stored still open, predict what they did, and export again."""

import json
import shutil
from pathlib import Path

import pytest

from tests.stored.make import RUNS, answers, write_recordings
from wesn.cli import main
from wesn.experiments import load_run, predict

STORED = sorted(path.parent for path in (Path(__file__).parents[1] / "stored").glob("v*/*/model.ckpt"))


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    return write_recordings(tmp_path_factory.mktemp("planted"))


def test_the_first_release_left_a_run_of_each_kind():
    assert {run.name for run in STORED if run.parent.name == "v1"} == set(RUNS)


@pytest.mark.parametrize("stored", STORED, ids=lambda run: f"{run.parent.name}-{run.name}")
def test_a_stored_run_predicts_as_it_did(stored, planted, tmp_path, caplog):
    run, recording = (
        shutil.copytree(stored, tmp_path / "run"),
        planted / RUNS[stored.name][0] / "run0_raw.fif",
    )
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
