"""Run folders that earlier releases stored still open, predict what they did, and export again."""

import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
from functools import cache, partial
from importlib import import_module
from pathlib import Path

import pytest
import torch

from tests.stored import make
from tests.stored.make import RUNS, answers, unfinished_options
from tests.stored.surface import flags, members
from wesn.cli import main
from wesn.experiments import load_run, predict, train
from wesn.models import MSFBCNN, FeedbackScorer
from wesn.moved import ARGUMENTS
from wesn.training.methods import Tangent

pytestmark = pytest.mark.usefixtures("without_pictures")

FIRST, LAST = "36f92b14023e6a24e3517c32e4968bb680432a9d", "0169f9d98e4d2911a58671ece5afb924b366309a"
RELEASES = {FIRST: ("dynamic", "fusion", "dacgee", "seizure"), LAST: tuple(RUNS)}


@pytest.fixture(scope="module")
def written_by(tmp_path_factory):
    return cache(partial(write_with, tmp_path_factory))


def write_with(tmp_path_factory, release):
    """Recordings and runs, written by a release's own code from the repository's history."""
    code, folder = (tmp_path_factory.mktemp(name) for name in ("release", "stored"))
    argv = ["git", "archive", release, "wesn", "configs", "tests/planted.py"]
    root = Path(__file__).parents[2]
    if not shutil.which("git") or (archive := subprocess.run(argv, cwd=root, capture_output=True)).returncode:
        pytest.skip("needs a git clone with its history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(code, filter="data")
    environment = os.environ | {"PYTHONPATH": str(code)}
    subprocess.run([sys.executable, make.__file__, folder, *RELEASES[release]], env=environment, check=True)
    return folder


def test_the_runs_are_the_releases_own(written_by):
    assert not list(written_by(FIRST).glob("runs/*/onnx/node_*.onnx"))  # today's code would have written both
    assert not list(written_by(LAST).glob("runs/*/predictions.tsv"))


def test_released_names_arguments_and_flags_remain(written_by):
    then = json.loads((written_by(LAST) / "surface.json").read_text())
    lost = [(verb, set(old) - set(flags(verb))) for verb, old in then["flags"].items()]
    lost = [entry for entry in lost if entry[1]]
    for path, old_members in then["public"].items():
        module, name = path.split(":")
        now = members(value := getattr(import_module(module), name))
        for member, old in old_members.items():
            if member not in now:
                lost += [] if hasattr(value, member) else [(path, member)]
            elif not takes_every_call(now[member], old):
                lost.append((path, member, old, now[member]))
    assert len(then["public"]) > 100
    assert not lost


def takes_every_call(new, old):
    def names(arguments, column):
        return [ARGUMENTS.get(argument[0], argument[0]) for argument in arguments if argument[column]]

    positional = names(old, 1)
    return (
        names(new, 1)[: len(positional)] == positional
        and set(names(old, 0)) <= set(names(new, 0))
        and set(names(new, 2)) <= set(names(old, 2))
    )


def test_a_method_takes_its_setting_under_the_released_name():
    with pytest.raises(AttributeError, match="'int' object has no attribute"):  # so it has arrived
        Tangent().network(problem=1, seed=0)


def test_an_unfinished_run_goes_on_with_its_own_recipe_under_the_same_command(written_by, tmp_path):
    stored = written_by(LAST)
    folder = shutil.copytree(stored / "unfinished", tmp_path / "run")
    stage = torch.load(folder / "stages/select.pt")
    run = train("dynamic", options=unfinished_options(stored) | {"export": False}, out=folder, resume=True)
    assert type(run.network.decoder) is MSFBCNN
    assert type(run.network.gate.scorer) is FeedbackScorer
    assert str(stage["rows"][0]["train/loss"]) in (folder / "logs/metrics.csv").read_text()


@pytest.mark.parametrize("recipe", ["frugal", "gevd_net", "tangent", "spikes"])
def test_a_stored_config_builds_the_same_network(written_by, recipe, tmp_path):
    old = load_run(written_by(LAST) / "runs" / recipe)
    new = train(old.folder / "config.yaml", options={"export": False}, out=tmp_path)
    assert new.metrics["test/bits_per_second"] == old.metrics["test/bits_per_second"]
    assert [*map(type, new.network.modules())] == [*map(type, old.network.modules())]


@pytest.mark.parametrize(("release", "recipe"), [(x, recipe) for x in RELEASES for recipe in RELEASES[x]])
def test_a_stored_run_predicts_as_it_did(written_by, release, recipe, tmp_path, caplog):
    stored = written_by(release)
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
