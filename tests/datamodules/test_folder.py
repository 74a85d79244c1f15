import zlib

import numpy as np
import pytest
import torch

from tests.planted import write_raw
from tests.recordings.files import noise, write_table
from wesn import InputError
from wesn.datamodules import Folder

EVENTS = [(1 + 2 * index, 1, "ab"[index % 2]) for index in range(10)]


def write(path, events=EVENTS, names=("C3", "C4"), sfreq=128):
    """Each channel counts seconds, C4 from 100, so that a window shows where it was cut."""
    signals = np.array([np.arange(22 * sfreq) / sfreq + 100 * (name == "C4") for name in names])
    signals += zlib.crc32(path.name.encode()) % 1000 * 1e-5  # so that no two are copies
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


def test_a_flat_channel_is_used_only_when_named(tmp_path, caplog):
    write_raw(tmp_path / "1_raw.fif", noise(2, 22 * 128) * [[1], [0]], ["C3", "T7"], EVENTS)
    assert ready(tmp_path).layout.channels == ("C3",)
    assert "No node uses T7" in caplog.text
    assert ready(tmp_path, channels=["T3", "c3"]).layout.channels == ("T7", "C3")


def test_a_changed_setting_or_positions_file_is_not_served_from_the_cache(tmp_path):
    write_table(tmp_path / "1.csv", ["C3", "C4"], noise(2, 2200))
    write_table(tmp_path / "1_events.csv", ["onset", "duration", "label"], zip(*EVENTS, strict=True))
    small, large = (
        ready(tmp_path, file_sfreq=100, unit=unit).recordings[0].signals[:] for unit in ("uV", "mV")
    )
    np.testing.assert_allclose(large, 1000 * small)
    for x in (-0.08, 0.08):
        cap = write_table(tmp_path / "cap.csv", ["name", "x", "y", "z"], [["C3"], [x], [0], [0.05]])
        layout = ready(tmp_path, file_sfreq=100, unit="uV", montage=str(cap)).layout
        assert layout.positions["C3"][0] * x > 0


def test_named_subjects_are_the_test_set(tmp_path):
    for index in range(3):
        write(tmp_path / f"sub-{index}_raw.fif")
    assert {cut.trial.subject for cut in ready(tmp_path, test_subjects=["sub-1"]).cuts["test"]} == {"sub-1"}
    with pytest.raises(InputError, match="Unknown subject"):
        ready(tmp_path, test_subjects=["sub-7"])


def test_mirroring_swaps_sides_and_classes_together_and_only_in_training(tmp_path):
    write(tmp_path / "1_raw.fif")
    data = ready(tmp_path, mirror=["a", "b"], channels=["C3"])
    for loader, share in ((data.train_dataloader(), 0.5), (data.val_dataloader(), 0)):
        windows, labels, _ = next(iter(loader))
        from_c4, onsets = windows[:, 0, 0] > 50, windows[:, 0, 0].round() % 100
        assert from_c4.float().mean() == share
        assert labels.tolist() == (((onsets - 1) / 2 + from_c4) % 2).tolist()
    write(tmp_path / "1_raw.fif", names=("C3", "C4", "F3"))
    with pytest.raises(InputError, match="opposite F3"):
        ready(tmp_path, mirror=["a", "b"])


def test_a_copy_of_a_recording_is_left_out(tmp_path, caplog):
    for name in ("raw/1_raw.fif", "raw/2_raw.fif", "backup/1_raw.fif"):
        write(tmp_path / name)
    assert len(ready(tmp_path).recordings) == 2
    assert "is a copy of" in caplog.text
