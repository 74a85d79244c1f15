"""What files lack can be given to every command, and a run remembers it."""

import csv
import json

import numpy as np

from tests.recordings.files import noise, simple_edf
from wesn.cli import main

GIVEN = ["file_sfreq=100", "unit=mV", "channel_names=C3,C4", "events_file={stem}.cues"]


def write(folder, name, seed):
    """In millivolts; C4 is stronger during `up`."""
    signals = noise(2, 2000, seed) / 1000
    signals[1] *= 1 + 2 * (np.arange(2000) // 100 % 2)
    folder.mkdir(exist_ok=True)
    np.save(folder / f"{name}.npy", signals)
    rows = (f"{second},1,{['=down', 'up'][second % 2]}\n" for second in range(20))
    (folder / f"{name}.cues").write_text("onset,duration,label\n" + "".join(rows))
    return folder / f"{name}.npy"


def test_predict_reads_as_the_training_did(tmp_path, without_export):
    for seed in range(3):
        write(tmp_path / "data", f"run{seed}", seed)
    given = [f"--data.{option}" for option in (*GIVEN, f"path={tmp_path / 'data'}")]
    assert (
        main(["train", "--config=full_cap", *given, "--trainer.max_epochs=1", f"--out={tmp_path}/run"]) == 0
    )

    def predict(*argv):
        assert main(["predict", f"{tmp_path}/run", *map(str, argv), f"--out={tmp_path}/out.tsv"]) == 0
        return list(csv.DictReader((tmp_path / "out.tsv").read_text().splitlines(), delimiter="\t"))

    new = write(tmp_path / "new", "x", 9)
    rows = predict(new)
    assert [float(row["onset"]) for row in rows] == list(range(20))
    assert {row["label"] for row in rows} <= {"'=down", "up"}
    new.with_suffix(".cues").unlink()
    assert len(predict(new, "--file_sfreq=200")) == 10
    assert len(predict(simple_edf(tmp_path / "y.edf", ["C4", "Cz", "C3"], notes=[(2, 1, b"up")]))) == 1


def test_select_tells_an_array_of_signals_from_a_covariance(tmp_path, capsys):
    argv = [
        write(tmp_path, "a", 0),
        "--labels=up,=down",
        "--nodes=1",
        "--as_recorded",
        f"--out={tmp_path}/a.svg",
    ]
    assert main(["select", *map(str, argv), *(f"--{option}" for option in GIVEN), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["nodes"] == ["C4"]
