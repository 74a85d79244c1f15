import json
import subprocess
import sys

import pytest

from tests.recordings.files import noise, simple_edf, write_table
from wesn.cli import main

NOTES = [(1, 2, b"left"), (5, 2, b"right"), (9, 2, b"left")]


@pytest.fixture
def inspect(capsys):
    def run(*argv):
        assert main(["inspect", *map(str, argv), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def test_shows_what_was_understood_without_torch_or_the_patient(tmp_path):
    labels, stamps = ["EEG T3-REF", "odd", "EKG", "-"], [*range(15), *range(17, 22)]
    path = simple_edf(tmp_path / "a.edf", labels, notes=NOTES, stamps=stamps, patient="Roe_Jane")
    script = "import sys, wesn.cli; wesn.cli.main(); assert 'torch' not in sys.modules"
    done = subprocess.run(
        [sys.executable, "-c", script, "inspect", path, "--json"], capture_output=True, check=True
    )
    report = json.loads(done.stdout)
    assert (report["sfreq"], report["duration_s"], report["gaps"]) == (100, 22, [[15, 17]])
    assert (report["events"], report["problems"]) == ({"left": 2, "right": 1}, [])
    assert [(c["name"], c["original"], c["type"], c["has_position"]) for c in report["channels"]] == [
        ("T7", "EEG T3-REF", "eeg", True),
        ("odd", "odd", "eeg", False),
        ("EKG", "EKG", "ecg", False),
    ]
    assert report["dropped"] == [{"original": "-", "reason": "dummy"}]
    assert b"Jane" not in done.stdout + done.stderr


@pytest.mark.parametrize(
    ("names", "notes", "problem"),
    [
        (["ECG"], NOTES, "no usable EEG channel"),
        (["C3"], NOTES[:1], "two classes"),
        (["C3"], [(1, 0, b"a"), (2, 0, b"b")], "no duration"),
        (["C3"], [*NOTES, (19, 1, b"up")], "No window of 2 s fits after up"),
    ],
)
def test_says_what_would_stop_training(tmp_path, capsys, names, notes, problem):
    assert main(["inspect", str(simple_edf(tmp_path / "a.edf", names, notes=notes))]) == 0
    assert problem in capsys.readouterr().out


def test_takes_what_a_table_lacks(tmp_path, inspect, refused):
    path = write_table(tmp_path / "a.csv", [], noise(2, 500))
    (tmp_path / "cues.csv").write_text("onset,duration,label\n1,1,go\n")
    (tmp_path / "cap.tsv").write_text("name\tx\ty\tz\nL\t-8\t0\t4\n")
    assert "--file_sfreq" in refused("inspect", path)
    assert "V, mV, uV or nV" in refused("inspect", path, "--unit=ohm")
    given = ["--file_sfreq=250", "--unit=uV", "--channel_names=L,R"]
    report = inspect(path, *given, "--events_file", tmp_path / "cues.csv", "--montage", tmp_path / "cap.tsv")
    assert (report["duration_s"], report["events"]) == (2, {"go": 1})
    assert [(c["name"], c["has_position"]) for c in report["channels"]] == [("L", True), ("R", False)]


def test_every_real_recording(real_data, inspect):
    reports = {r["path"].split("/")[-1]: r for r in inspect(real_data / "formats")["recordings"]}
    assert reports["edfPlusD.edf"]["gaps"] == [[1, 2], [3, 4], [10, 12], [13, 15], [16, 19]]
    assert reports["test_bdf_stim_channel.bdf"]["events"] == {"1": 7, "2": 1, "4": 1}
    assert "too few for EEG" in reports["testmusemonitor.csv"]["problems"][0]
    assert [r["events"] for r in inspect(real_data / "siena")["recordings"]] == [{"sz": 1}] * 5
    for report in inspect(real_data / "absence", "--file_sfreq=256", "--unit=uV")["recordings"]:
        assert [channel["used"] for channel in report["channels"]] == [True] * 21 + [False] * 7
