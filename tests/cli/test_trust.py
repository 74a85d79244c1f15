"""A run folder from someone else imports nothing, writes nowhere and allocates little unasked."""

import json
import shutil
import sys

import pytest
import torch
import yaml

from wesn import InputError
from wesn.cli import main
from wesn.experiments import load_run, sweep, train

pytestmark = pytest.mark.usefixtures("without_pictures")

OWN = """
import torch
class Power(torch.nn.Linear):
    def __init__(self, n_chans, n_outputs):
        super().__init__(n_chans, n_outputs)
    def forward(self, x):
        return super().forward(x.square().mean(-1))
"""
PLANTED = {"class_path": "planted_code.Power"}


@pytest.fixture(scope="module")
def original(recordings, tmp_path_factory):
    options = {"data.path": recordings, "model.decoder": "wesn.models.MSFBCNN", "trainer.max_steps": 1}
    return train("full_cap", options=options | {"export": False}, out=tmp_path_factory.mktemp("run")).folder


@pytest.fixture
def run(original, tmp_path, monkeypatch):
    (tmp_path / "planted_code.py").write_text(OWN)
    monkeypatch.chdir(tmp_path)
    yield shutil.copytree(original, tmp_path / "run")
    sys.modules.pop("planted_code", None)


def with_decoder(run, spec):
    checkpoint = torch.load(run / "model.ckpt")
    decoder = checkpoint["network"]["init_args"]["decoder"]
    decoder |= spec if "class_path" in spec else {"init_args": decoder["init_args"] | spec}
    torch.save(checkpoint, run / "model.ckpt")


def with_option(run, option, value):
    config = inner = yaml.safe_load((run / "config.yaml").read_text())
    *groups, name = option.split("/")
    for group in groups:
        inner = inner[group]
    inner[name] = value
    (run / "config.yaml").write_text(yaml.safe_dump(config))


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        (PLANTED, "planted_code.Power"),
        ({"class_path": "braindecode.models.reve.RevePositionBank"}, "RevePositionBank"),
        ({"class_path": "torch.nn.DataParallel"}, "DataParallel"),
        ({"class_path": "torch.nn.Linear", "init_args": {"in_features": 1, "device": "cuda"}}, "device=cuda"),
        ({"n_spatial_filters": 10**6}, "do not bear out"),
        ({"n_times": 10**12}, "n_times="),
        ({"dropout": torch.zeros(1).expand(10**6, 10**6)}, "do not bear out"),
    ],
)
def test_a_checkpoint_builds_only_layers_that_its_weights_bear_out(run, recordings, refused, spec, cause):
    with_decoder(run, spec)
    for argv in (
        ["predict", run, recordings, "--out=a.tsv"],
        ["export", run],
        ["train", "--resume", "--out", run],
    ):
        message = refused(*argv)
        assert cause in message
        assert "--trust_code" in message
    assert "planted_code" not in sys.modules


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("model/decoder", PLANTED),
        ("model/decoder", "planted_code.Power"),
        ("model/decoder/init_args/activation", "planted_code.Power"),
        ("model.decoder", PLANTED),
        ("method", PLANTED),
        ("data", {"class_path": "wesn.datamodules.Braindecode", "init_args": {"path": "."}}),
        ("data", {"class_path": "wesn.datamodules.InMemory", "init_args": {"data": json.dumps(PLANTED)}}),
        ("trainer/callbacks", [PLANTED]),
        ("trainer/callbacks", {"class_path": "lightning.pytorch.callbacks.ModelCheckpoint"}),
        ("trainer/profiler", "planted_code.Power"),
        ("config", "other.yaml"),
        ("stage_cache", "elsewhere"),
    ],
)
def test_a_stored_config_names_no_code_unasked(run, refused, option, value):
    with_option(run, option, value)
    assert "--trust_code" in refused("train", "--resume", "--out", run)
    assert "--trust_code" in refused("train", "--config", run / "config.yaml")
    assert "planted_code" not in sys.modules


def test_a_stored_config_chooses_no_folder_to_write_to(run, tmp_path):
    with_option(run, "data/init_args/cache_dir", str(tmp_path / "theirs"))
    (run / "report.html").unlink()
    assert main(["train", "--resume", f"--out={run}", "--export=false"]) == 0
    assert not (tmp_path / "theirs").exists()


def test_a_link_leads_nowhere_unasked(run, tmp_path, refused):
    (tmp_path / "mine").mkdir()
    (run / "onnx").symlink_to(tmp_path / "mine")
    assert "is a link" in refused("export", run)
    assert "is a link" in refused("train", "--resume", "--out", run)
    assert not list((tmp_path / "mine").iterdir())


def test_repeating_ones_own_class_is_trust(run, recordings, refused):
    own, resume = "--model.decoder=planted_code.Power", ["train", "--out=own", "--export=false", "--resume"]
    assert (
        main([*resume, own, "--config=full_cap", f"--data.path={recordings}", "--trainer.max_steps=1"]) == 0
    )
    assert "repeat --model.decoder" in refused(*resume)
    assert main([*resume, own]) == main([*resume, "--trust_code"]) == 0
    assert type(load_run("own", ["planted_code.Power"]).network.decoder).__name__ == "Power"


@pytest.mark.parametrize(
    "change", [{"name": "../elsewhere"}, {"values": {"model.decoder": "planted_code.Power"}}]
)
def test_a_sweeps_trials_come_from_the_users_own_file(tmp_path, change):
    parameters = {"model.decoder": {"values": ["MSFBCNN", "CSPNet"]}}
    (file := tmp_path / "sweep.yaml").write_text(yaml.safe_dump({"method": "grid", "parameters": parameters}))
    trial = {
        "name": "trial-000",
        "values": {"model.decoder": "MSFBCNN"},
        "draws": {"model.decoder": 0},
    } | change
    (out := tmp_path / "out").mkdir()
    (out / "sweep.json").write_text(
        json.dumps({"format_version": 1, "id": "a", "definition": {}, "trials": [trial]})
    )
    with pytest.raises(InputError, match="does not describe"):
        sweep(file, out)
