import numpy as np
import pytest
import torch

from tests.planted import write_raw
from wesn import InputError
from wesn.datamodules import Folder

EVENTS = [(1 + 2 * index, 1, "ab"[index % 2]) for index in range(10)]


def write(path, events=EVENTS, names=("C3", "C4"), sfreq=128):
    """Each channel counts seconds, C4 from 100, so that a window shows where it was cut."""
    signals = np.array([np.arange(22 * sfreq) / sfreq + 100 * (name == "C4") for name in names])
    return write_raw(path, signals, names, events, sfreq)


def ready(path, **options):
    data = Folder(str(path), highpass_hz=None, **options)
    data.setup()
    return data


@pytest.mark.parametrize("unit", ["trial", "run", "subject"])
def test_splits_share_no_unit_and_lose_no_trial(tmp_path, unit):
    for index in range(10):
        write(tmp_path / f"sub-{index // 2}" / f"run{index}_raw.fif")
    data = ready(tmp_path, split_by=unit, window_s=0.5, stride_s=0.25)
    train, val, test = ({cut.trial.group(unit) for cut in data.cuts[x]} for x in ("train", "val", "test"))
    assert len(train | val | test) == len(train) + len(val) + len(test)
    assert sum(map(len, data.cuts.values())) == 100 * 3
    assert len(data.cuts["test"]) == 20 * 3
    assert data.held_out == unit


def test_windows_start_at_their_cue_whatever_the_files_order_and_rate(tmp_path, caplog):
    write(tmp_path / "1_raw.fif")
    write(tmp_path / "2_raw.fif", names=("Cz", "C4", "C3"))
    write(tmp_path / "3_raw.fif", sfreq=160)
    data = ready(tmp_path)
    assert "resampled from 160 to 128" in caplog.text
    assert "lack Cz" in caplog.text
    for split in data.cuts:
        for windows, labels, _ in data.loader(split):
            assert windows.shape[1:] == (2, 128)
            onsets = windows[:, 0, 0].round()
            torch.testing.assert_close(windows[:, 1, 0], onsets + 100, atol=0.1, rtol=0)
            assert labels.tolist() == ((onsets - 1) / 2 % 2).tolist()


def test_no_training_window_overlaps_a_held_out_one(tmp_path):
    write(tmp_path / "1_raw.fif", [(index / 2, 0.5, "ab"[index % 2]) for index in range(40)])
    data = ready(tmp_path, window_s=0.75)
    held = [cut.start for split in ("val", "test") for cut in data.cuts[split]]
    assert min(abs(cut.start - start) for cut in data.cuts["train"] for start in held) >= 96


def test_recordings_of_one_class_each_are_split_within_their_class(tmp_path):
    for index in range(6):
        write(tmp_path / f"{index}_raw.fif", [(1 + 2 * i, 1, "ab"[index < 3]) for i in range(10)])
    data = ready(tmp_path)
    assert data.held_out == "run"
    assert all({cut.label for cut in cuts} == {0, 1} for cuts in data.cuts.values())


def test_spoilt_trials_are_left_out_with_a_note(tmp_path, caplog):
    write(tmp_path / "1_raw.fif", [*EVENTS, (3.5, 0.1, "BAD_move"), (21.5, 0.4, "a")])
    assert sum(map(len, ready(tmp_path).cuts.values())) == 9
    assert "2 of 11 trials are left out" in caplog.text


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        ([], {}, "at least two classes"),
        ([(1, 0, "a"), (2, 0, "b")], {}, "Set data.window_s"),
        (EVENTS, {"events": ["a", "c"]}, "Unknown annotation"),
        (EVENTS, {"window_s": 60}, "Shorten data.window_s"),
        (EVENTS, {"split_by": "subject"}, "at least two subjects"),
        (EVENTS, {"channels": ["Cz"]}, "Unknown channel"),
    ],
)
def test_says_what_stops_training(tmp_path, events, options, message):
    write(tmp_path / "1_raw.fif", events)
    with pytest.raises(InputError, match=message):
        ready(tmp_path, **options)
