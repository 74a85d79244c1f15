import numpy as np
import pytest
from scipy.signal import welch

from wesn.recordings import Simulator


def test_the_rhythm_opposite_the_hand_weakens_by_the_set_share():
    simulator = Simulator(background_uv=0, noise_uv=0, desynchronisation=0.4)
    recording, truth = simulator.recording(n_trials=60), simulator.ground_truth()
    sources = np.linalg.pinv(truth.patterns) @ recording.signals
    starts = {
        x: [round(160 * e.onset_s) for e in recording.events if e.label == x] for x in ("left", "right")
    }
    rms = {x: np.hstack([sources[:, s + 40 : s + 480] for s in own]).std(axis=1) for x, own in starts.items()}
    assert rms["left"] / rms["right"] == pytest.approx([1 / 0.6, 0.6], rel=0.12)
    hz, power = welch(sources[0], 160, nperseg=320)
    assert hz[power.argmax()] == pytest.approx(truth.mu_hz, abs=0.6)


def test_the_patterns_peak_over_the_hand_areas():
    simulator = Simulator()
    peaks = simulator.ground_truth(1).patterns.argmax(axis=0)
    assert [simulator.layout.channels[index] for index in peaks] == ["C3", "C4"]


def test_the_background_falls_as_one_over_f():
    signals = Simulator(rhythm_uv=0, noise_uv=0).recording().signals
    hz, power = welch(signals, 160, nperseg=320)
    band = (hz >= 2) & (hz <= 60)
    assert np.polyfit(np.log(hz[band]), np.log(power.mean(0)[band]), 1)[0] == pytest.approx(-1, abs=0.05)
    assert signals.std() == pytest.approx(15, rel=0.1)


def test_a_dense_cap_is_repeatable():
    simulator = Simulator("GSN-HydroCel-257")
    first, again, other = (simulator.recording(run=run, n_trials=2).signals for run in (0, 0, 1))
    assert len(first) == 257
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)
