import tracemalloc

import mne
import numpy as np
import pytest

from tests.recordings.files import noise, simple_edf, write_edf
from wesn import InputError
from wesn.recordings import ReadOptions, read_recording

X = noise(3, 400)


@pytest.mark.parametrize("name", ["a.edf", "a.EDF", "a.bdf", "a.Bdf", "a.rec"])
def test_samples_and_annotations_in_any_encoding(tmp_path, name):
    notes = [(0.5, 1, "Augen geöffnet".encode("latin-1")), (2, 0.25, "仰卧".encode())]
    recording = read_recording(write_edf(tmp_path / name, [("C3", X[0]), ("C4", X[1])], 4, notes))
    np.testing.assert_array_equal(recording.signals, X[:2])
    assert recording.events == ((0.5, 1, "Augen geöffnet"), (2, 0.25, "仰卧"))


def test_a_faster_sensor_leaves_the_eeg_its_rate(tmp_path):
    signals = [("C3", X[0]), *((name, noise(1, 800)[0]) for name in ("ECG", "Box 1", "Box 2"))]
    recording = read_recording(write_edf(tmp_path / "a.edf", signals, 4))
    assert recording.sfreq == 100
    np.testing.assert_array_equal(recording.signals, X[:1])


def test_a_slower_electrode_is_resampled(tmp_path, caplog):
    slow, fast = (1000 * np.sin(10 * np.pi * np.arange(4 * sfreq) / sfreq) for sfreq in (50, 100))
    recording = read_recording(write_edf(tmp_path / "a.edf", [("Cz", slow), ("C3", X[0]), ("C4", X[1])], 4))
    np.testing.assert_allclose(recording.signals[0, 30:-30], fast[30:-30], atol=5)
    assert "Cz is resampled from 50 to 100 Hz" in caplog.text


def test_a_pause_is_a_gap_and_events_stay_on_their_samples(tmp_path):
    trigger = np.zeros(400)
    trigger[350:353] = 7
    signals = [("C3", X[0]), ("Trigger", trigger)]
    recording = read_recording(
        write_edf(tmp_path / "a.edf", signals, 4, [(5.75, 1, b"x")], [0.25, 1.25, 5.75, 6.75])
    )
    assert (recording.gaps, recording.duration_s) == (((2, 5.5),), 7.5)
    assert recording.events == ((5.5, 1, "x"), (7, 0, "7"))
    np.testing.assert_array_equal(recording.signals[0], np.r_[X[0, :200], np.zeros(350), X[0, 200:]])


@pytest.mark.parametrize(
    ("stamps", "message"), [([0, 3, 2, 4], "overlaps"), ([0, 1, 2, 10**12], "past the limit")]
)
def test_impossible_time_stamps_are_refused(tmp_path, stamps, message):
    with pytest.raises(InputError, match=message):
        read_recording(write_edf(tmp_path / "a.edf", [("C3", X[0])], 4, stamps=stamps))


@pytest.mark.parametrize("claimed", [99_999_999, -1, 2])
def test_the_length_comes_from_the_file_and_not_from_its_header(tmp_path, claimed, caplog):
    path = write_edf(tmp_path / "a.edf", [("C3", X[0])], 4, claimed=claimed)
    path.write_bytes(path.read_bytes()[:-10])
    read_recording(path)  # loads the montage
    tracemalloc.start()
    recording = read_recording(path)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    np.testing.assert_array_equal(recording.signals, X[:1, :300])
    assert peak_bytes < 1e6
    assert ("header claims" in caplog.text) == (claimed != -1)


def test_any_damage_to_a_header_gives_a_recording_or_a_message_without_the_patient(tmp_path, caplog):
    whole = simple_edf(tmp_path / "a.edf", n_seconds=2, patient="Roe_Jane " * 8).read_bytes()
    rng, n_refused = np.random.default_rng(0), 0
    for at in rng.integers(1, 1100, 60):
        for data in (
            whole[:at],
            whole[:at] + b"9e99" + whole[at + 4 :],
            whole[:at] + whole[8:108] + whole[at:],
        ):
            (tmp_path / "a.edf").write_bytes(data)
            try:
                said = repr(read_recording(tmp_path / "a.edf").events)
            except InputError as error:
                said, n_refused = str(error), n_refused + 1
            assert "Jane" not in said or at > 256  # later, the text has become a channel's label
    assert 60 < n_refused < 180


def test_each_channel_has_its_own_unit(tmp_path):
    signals = list(zip(["C3", "Cz", "C4", "Belt"], [*X, X[0]], strict=True))
    recording = read_recording(write_edf(tmp_path / "a.edf", signals, 4, units=["µV", "mV", "UV", "%"]))
    np.testing.assert_array_equal(recording.signals, X * [[1], [1000], [1]])


def test_a_missing_unit_is_microvolts_only_where_nothing_else_fits(tmp_path, caplog):
    assert read_recording(write_edf(tmp_path / "a.edf", [("C3", X[0])], 4, units="")).signals[0, 0] == X[0, 0]
    assert "states no unit" in caplog.text
    path = write_edf(tmp_path / "b.edf", [("C3", 100 * X[0])], 4, units="")
    with pytest.raises(InputError, match="--unit"):
        read_recording(path)
    np.testing.assert_allclose(read_recording(path, options=ReadOptions(unit="nV")).signals[0], X[0] / 10)


def test_a_wrong_unit_is_noted_and_can_be_corrected(tmp_path, caplog):
    path = write_edf(tmp_path / "a.edf", [("C3", X[0])], 4, units="mV")
    corrected = read_recording(path, options=ReadOptions(unit="V", rescale=1e-3))
    np.testing.assert_allclose(corrected.signals[0], X[0])
    assert not caplog.text
    read_recording(path)
    assert "implausible amplitude" in caplog.text


def test_padding_is_a_gap_even_where_a_stored_zero_is_not_zero_volts(tmp_path):
    padded = [
        (name, np.r_[row[:350], np.zeros(50)]) for name, row in zip(["C3", "C4"], X + 100, strict=False)
    ]
    assert read_recording(write_edf(tmp_path / "a.edf", padded, 4, offset_uv=30)).gaps == ((3.5, 4),)


def test_padding_that_repeats_the_last_sample_leaves_that_sample(tmp_path):
    padded = zip(["C3", "C4"], np.pad(X[:2, :350], ((0, 0), (0, 50)), "edge"), strict=True)
    assert read_recording(write_edf(tmp_path / "a.edf", list(padded), 4)).gaps == ((3.5, 4),)


def test_biosemis_status_gives_codes_without_the_amplifiers_bits(tmp_path):
    status = np.full(400, 0x100000)
    status[100:105] += 3
    status[200:] += 0x10000
    assert read_recording(write_edf(tmp_path / "a.bdf", [("C3", X[0]), ("Status", status)], 4)).events == (
        (1, 0, "3"),
    )


@pytest.mark.parametrize(
    "name", ["eegmmidb/S001/S001R03.edf", "siena/PN00-1.edf", "formats/bdf/short_psg.bdf"]
)
def test_real_files_give_mnes_samples_and_events(real_data, name):
    recording, raw = read_recording(real_data / name), mne.io.read_raw(real_data / name, verbose="error")
    labels = [channel.original for channel in recording.file_channels if channel.used]
    np.testing.assert_array_equal(recording.signals, (raw.get_data(labels) * 1e6).astype(np.float32))
    assert [event.label for event in recording.events] == list(raw.annotations.description)
    np.testing.assert_allclose([event.onset_s for event in recording.events], raw.annotations.onset)
