from collections import Counter

import numpy as np
import pytest
from scipy.signal import welch

from wesn import InputError
from wesn.recordings import EventSimulator

BUSY = EventSimulator(seizures_per_hour=90, spikes_per_hour=600, chewing_per_hour=60, movements_per_hour=60)
LABELS = ("sz", "spike", "blink", "chewing", "movement")


def pieces(label, subject=0):
    recording = BUSY.recording(subject, 0, 120, [label])
    return [recording.signals[:, round(200 * a) : round(200 * (a + d))] for a, d, _ in recording.events]


def strongest(label, subject=0):
    return BUSY.layout.channels[np.hstack(pieces(label, subject)).std(1).argmax()]


def test_chunks_and_parts_add_up_to_the_recording():
    whole = BUSY.recording(0, 0, 120)
    assert Counter(e.label for e in whole.events) == dict(zip(LABELS, (3, 20, 20, 2, 2), strict=True))
    np.testing.assert_allclose(np.hstack(list(BUSY.chunks(0, 0, 120, 7.3))), whole.signals, atol=1e-3)
    parts = sum(BUSY.recording(0, 0, 120, [part]).signals for part in ("background", *LABELS))
    np.testing.assert_allclose(parts, whole.signals, atol=1e-3)
    assert next(EventSimulator().chunks(duration_s=86400, chunk_s=10)).shape == (19, 2000)


@pytest.mark.parametrize("label", LABELS)
def test_events_fill_their_annotations_and_vary(label):
    events = pieces(label)
    total = np.abs(BUSY.recording(0, 0, 120, [label]).signals).sum(dtype=float)
    assert sum(np.abs(x).sum(dtype=float) for x in events) == pytest.approx(total)
    assert len({float(np.abs(x).max()) for x in events}) == len(events)
    assert not np.allclose(*(BUSY.ground_truth(subject).patterns[label] for subject in (0, 1)), atol=0.01)


def test_each_kind_looks_like_its_name():
    for subject in (0, 1):
        truth = BUSY.ground_truth(subject)
        assert strongest("blink", subject) in ("Fp1", "Fp2")
        assert strongest("chewing", subject) in ("T7", "T8", "F7", "F8")
        assert np.linalg.norm(BUSY.layout.locate(strongest("spike", subject)) - truth.focus_m) < 0.06
        hz, power = welch(np.hstack(pieces("sz", subject)), 200, nperseg=800)
        assert hz[power.sum(0).argmax()] == pytest.approx(truth.seizure_hz, abs=0.4)
    background = BUSY.recording(0, 0, 120, ["background"]).signals
    hz, power = welch(background, 200, nperseg=200)
    assert background.std() == pytest.approx(15, rel=0.2)
    assert power[:, hz == 3].sum() / power[:, hz == 24].sum() == pytest.approx(8, rel=0.3)


def test_seeds_and_bipolar_channels():
    first, again, other = (EventSimulator(["Fp1", "F7", "Fp1-F7"], noise_uv=0, seed=s) for s in (1, 1, 2))
    x = first.recording(duration_s=20).signals
    np.testing.assert_allclose(x[0] - x[1], x[2], atol=1e-3)
    assert np.array_equal(x, again.recording(duration_s=20).signals)
    assert not np.allclose(x, other.recording(duration_s=20).signals)
    assert not np.allclose(x, first.recording(run=1, duration_s=20).signals)


def test_bad_settings_are_named():
    with pytest.raises(InputError, match="Unknown electrode 'Q9'"):
        EventSimulator(["Cz", "Q9"])
    with pytest.raises(InputError, match="blink_uv"):
        EventSimulator(blink_uv=-1)
    with pytest.raises(InputError, match="sz do not fit"):
        EventSimulator(seizures_per_hour=3600).events()
    with pytest.raises(InputError, match="Did you mean 'blink'"):
        BUSY.recording(parts=["blinks"])
