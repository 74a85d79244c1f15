"""The simulated problems of Dan (2022, section 3.4), on which the searches are compared."""

import numpy as np

from wesn.linalg import lagged_covariance

KINDS = ("plain", "ill-conditioned", "rank-deficient")
SFREQ_HZ = 20
N_TIMES = 2000
SENSOR_NOISE = 0.01
MAX_DELAY = 2  # samples, across the grid's diagonal
ATTENUATION = 200  # likewise


def mixture(rng: np.random.Generator, side: int, n_sources: int) -> np.ndarray:
    """Band-limited point sources, as a noisy square grid of sensors sees them; (side**2, N_TIMES)."""
    sensors = np.indices((side, side)).reshape(2, -1).T + 1
    distances = np.linalg.norm(sensors[:, None] - rng.uniform(0, side + 1, (n_sources, 2)), axis=-1)
    distances /= side * np.sqrt(2)
    hertz = np.fft.rfftfreq(N_TIMES, 1 / SFREQ_HZ)
    low, high = np.sort(rng.uniform(1, 9, (2, n_sources, 1)), axis=0)
    band = (hertz >= low - 0.05) & (hertz <= high + 0.05)
    sources = np.fft.irfft(np.fft.rfft(rng.standard_normal((n_sources, N_TIMES))) * band, N_TIMES)
    sources /= sources.std(axis=1, keepdims=True)
    gains, delays = ATTENUATION ** -(distances**2), np.round(MAX_DELAY * distances)
    signals = np.sum([(gains * (delays == d)) @ np.roll(sources, d, axis=1) for d in range(MAX_DELAY + 2)], 0)
    return signals + SENSOR_NOISE * rng.standard_normal(signals.shape)


def grid_signals(seed: int, kind: str = "plain", side: int = 5) -> tuple[np.ndarray, np.ndarray]:
    """The signal to maximise and the one to minimise, on ``side**2`` sensors.

    ``plain`` has up to one source per sensor in each mixture. ``ill-conditioned`` has 2 to 12 sources
    in the second. In ``rank-deficient``, half of the sensors are random combinations of the others.
    """
    rng = np.random.default_rng(seed)
    n_sensors = side**2
    n_targets, n_interferers = rng.integers(1, n_sensors + 1, 2)
    if kind == "ill-conditioned":
        n_interferers = rng.integers(2, 13)
    signals = 0.5 * mixture(rng, side, n_targets), 6 * mixture(rng, side, n_interferers)
    if kind == "rank-deficient":
        order = rng.permutation(n_sensors)
        redundant, others = order[: n_sensors // 2], order[n_sensors // 2 :]
        weights = rng.standard_normal((len(redundant), len(others)))
        for x in signals:
            x[redundant] = weights @ x[others]
    return signals


def grid_problem(seed: int, n_lags: int, kind: str = "plain", side: int = 5) -> tuple[np.ndarray, np.ndarray]:
    """``r1`` and ``r2`` of :func:`grid_signals`."""
    target, interference = grid_signals(seed, kind, side)
    return lagged_covariance(target, n_lags), lagged_covariance(interference, n_lags)
