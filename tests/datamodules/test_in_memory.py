import pickle

import mne
import numpy as np
import pytest
import torch
from jsonargparse import ArgumentParser
from scipy import signal

from wesn.datamodules import InMemory
from wesn.errors import InputError
from wesn.recordings import Preprocessing, from_array, from_epochs, from_raw

NAMES = ["C3", "Cz", "C4", "Pz"]
FACTS = {"sfreq": 100, "channels": NAMES, "unit": "uV"}
X = np.random.default_rng(0).normal(0, 10, (20, 4, 101))
Y = np.arange(20) % 2


def windows_of(data):
    """Every window by its trial's (run, index)."""
    data.setup()
    cuts = sorted((cut for own in data.cuts.values() for cut in own), key=lambda c: (c.trial.run, c.start))
    n_times = data.protocol.n_times
    return np.array([data.recordings[c.trial.run].signals[:, c.start : c.start + n_times] for c in cuts])


def raw_of(seed=0, sfreq=100, step_s=3.0):
    signals = np.random.default_rng(seed).normal(0, 1e-5, (4, 66 * sfreq))
    raw = mne.io.RawArray(signals, mne.create_info(NAMES, sfreq, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations(3 + step_s * np.arange(20), 1.0, ["left", "right"] * 10))


def epochs_of(raw, tmin=-0.2, tmax=0.8, **options):
    return mne.Epochs(raw, tmin=tmin, tmax=tmax, baseline=None, verbose="error", **options)


def test_each_trial_is_filtered_alone_and_nothing_is_written(tmp_path, caplog):
    data = InMemory.from_arrays(
        torch.tensor(X, requires_grad=True), torch.tensor(Y), **FACTS, cache_dir=tmp_path / "c"
    )
    sections = signal.butter(3, 1, "highpass", fs=100, output="sos")
    np.testing.assert_allclose(windows_of(data), signal.sosfilt(sections, X - X[..., :1]), atol=1e-4)
    assert data.protocol.classes == ["0", "1"]
    assert data.held_out == "trial"
    assert not caplog.records
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("sfreq", "new_sfreq"), [(100, 50), (250, 128), (160, 77.7), (128, 250)])
@pytest.mark.parametrize("start_s", [None, 0.0, 0.13])
def test_resampling_loses_no_trial_and_mixes_none(sfreq, new_sfreq, start_s):
    levels = 1e-3 * np.arange(20)[:, None, None]
    info, events = mne.create_info(NAMES, sfreq, "eeg"), np.c_[np.arange(20), 0 * Y, Y]
    epochs = mne.EpochsArray(levels + 1e-7 * X[..., :100], info, events, tmin=-21 / sfreq, verbose="error")
    windows = windows_of(InMemory(epochs, start_s=start_s, sfreq=new_sfreq, highpass_hz=None))
    assert len(windows) == 20
    assert abs(windows - 1e6 * levels).max() < 10


@pytest.mark.parametrize(("tmin", "tmax"), [(-0.2, 0.8), (0.5, 2.0), (-1.0, -0.01), (-1.5, -0.5)])
def test_the_protocol_cuts_the_same_windows_from_the_continuous_recording(tmin, tmax):
    raw = raw_of()
    data = InMemory(epochs_of(raw, tmin, tmax), highpass_hz=None)
    windows, protocol, recording = windows_of(data), data.protocol, from_raw(raw)
    starts = [next(protocol.cued_windows(recording, cue)).start for cue in protocol.cues(recording)]
    assert protocol.start_s == tmin
    assert protocol.n_times == round((tmax - tmin) * 100) + 1
    np.testing.assert_array_equal(windows, [recording.signals[:, i : i + protocol.n_times] for i in starts])


def test_subjects_runs_and_labels_of_any_type():
    data = InMemory({1: [raw_of(0), raw_of(1)], "b": raw_of(2)}, test_subjects=["b"])
    assert len(windows_of(data)) == 60
    assert data.subjects == ["1", "b"]
    assert data.held_out == "subject"
    data = InMemory.from_arrays(X, ["good", "bad"] * 10, **FACTS, subjects=np.arange(20) // 2 % 3)
    assert len(windows_of(data)) == 20
    assert data.subjects == ["0", "1", "2"]
    assert data.protocol.classes == ["bad", "good"]


def test_the_given_objects_are_left_alone():
    raw = raw_of()
    raw[0, 310] = 1.0
    epochs, before = epochs_of(raw, reject={"eeg": 1e-3}), raw.get_data()
    assert len(windows_of(InMemory(epochs))) == 19
    assert len(epochs.events) == 20
    assert not epochs.preload
    np.testing.assert_array_equal(raw.get_data(), before)


def test_the_fingerprint_follows_the_data_and_not_the_options():
    data = InMemory.from_arrays(X, Y, **FACTS)
    assert pickle.loads(pickle.dumps(data)).fingerprint == data.fingerprint
    assert InMemory.from_arrays(X, Y, **FACTS, highpass_hz=4).fingerprint == data.fingerprint
    others = [
        InMemory.from_arrays(*arrays, **FACTS).fingerprint for arrays in ((X, 1 - Y), (X + (X > 25), Y))
    ]
    assert data.fingerprint not in others


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": X * 1e-6}, "unit of X must be wrong"),
        ({"unit": "V"}, "unit of X must be wrong"),
        ({"unit": None}, "unit must be"),
        ({"sfreq": None}, "sfreq must be"),
        ({"X": X.swapaxes(1, 2)}, r"transposed.*swapaxes\(1, 2\)"),
        ({"X": X[0]}, "shape"),
        ({"X": "eeg.npy"}, "got a str"),
        ({"X": [X[0], X[1, :, 1:]]}, "same shape"),
        ({"X": np.where(X[7, 2, 5] == X, np.nan, X)}, "NaN.*C4 of trial 7"),
        ({"y": Y[1:]}, "19 labels in y for 20 trials"),
        ({"y": np.eye(2)[Y]}, "one-hot"),
        ({"y": np.where(Y, np.nan, 0)}, "nan for trial 1"),
        ({"subjects": [1, 2]}, "2 subjects for 20 trials"),
        ({"channels": NAMES[1:]}, "3 names"),
        ({"channels": ["C3", "c3", "C4", "Pz"]}, "C3 more than once"),
        ({"window_s": 2.0}, "from 0 to 1.01 s"),
    ],
)
def test_bad_arrays_are_explained(change, message):
    with pytest.raises(InputError, match=message):
        InMemory.from_arrays(**{"X": X, "y": Y} | FACTS | change)


def test_bad_objects_are_explained():
    microvolts = raw_of().apply_function(lambda row: row * 1e6)
    cases = [(microvolts, "hold volts"), (epochs_of(microvolts), "hold volts"), ([], "empty"), ({}, "empty")]
    for data, message in [*cases, ({"a": [raw_of(), X]}, r"data\['a'\]\[1\].*from_arrays")]:
        with pytest.raises(InputError, match=message):
            InMemory(data)


def test_a_config_can_name_the_class_but_not_hold_the_data():
    parser = ArgumentParser()
    parser.add_class_arguments(InMemory, "data")
    options = parser.parse_args(["--data.highpass_hz=4", "--data.start_s=0.5"]).data
    with pytest.raises(InputError, match=r"train\(config, data="):
        InMemory(**options.as_dict()).setup()


def test_one_unlabelled_trial_with_a_flat_channel_is_read_as_among_others():
    trials, steps = X * np.array([1, 1, 0, 1])[:, None], Preprocessing(1.0, sfreq=64)
    one, many = (steps(from_array(own, **FACTS)) for own in (trials[3:4], trials))
    start, stop = many.segments()[3]
    assert [event.label for event in one.events] == ["trial"]
    assert list(one.layout.channels) == NAMES
    np.testing.assert_array_equal(one.signals, many.signals[:, start:stop])
    assert from_epochs(epochs_of(raw_of())[:2], [7, 8]).events[1] == pytest.approx((1.21, 0.81, "8"))


def test_subjects_and_classes_may_be_named_by_the_numbers_that_they_were_given_as():
    data = InMemory.from_arrays(X, Y, **FACTS, subjects=np.arange(20) // 10, test_subjects=[1], mirror=[0, 1])
    data.setup()
    assert {cut.trial.subject for cut in data.cuts["test"]} == {"1"}
    assert len(data.cuts["test"]) == 10
