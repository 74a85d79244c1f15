"""Lagged covariance against stacking the lags: ``python -m benchmarks.lagged_covariance``."""

from collections.abc import Callable
from functools import partial
from itertools import accumulate

import numpy as np
import torch

from benchmarks.side_by_side import median_seconds
from wesn.linalg import lagged_covariance

N_CHANNELS, N_LAGS = 18, 25


def by_stacking(x: np.ndarray, n_lags: int) -> np.ndarray:
    """One copy and one symmetric product, which BLAS does at half the cost of a general one."""
    windows = np.lib.stride_tricks.sliding_window_view(x, n_lags, axis=1)[..., ::-1]
    stacked = windows.transpose(0, 2, 1).reshape(len(x) * n_lags, -1)
    return stacked @ stacked.T / stacked.shape[1]


def peak_megabytes(job: Callable[[], object]) -> float:
    """The most tensor memory that the job holds at once."""
    with torch.profiler.profile(profile_memory=True) as profile:
        job()
    events = sorted(profile.events(), key=lambda event: event.time_range.start)
    return max(accumulate(event.self_cpu_memory_usage for event in events)) / 2**20


def main() -> None:
    rng = np.random.default_rng(0)
    for dtype, n_times in [(np.float64, 30_000), (np.float64, 200_000), (np.float32, 200_000)]:
        x = rng.standard_normal((N_CHANNELS, n_times), dtype=dtype)
        jobs = {"stacked": partial(by_stacking, x, N_LAGS), "ours": partial(lagged_covariance, x, N_LAGS)}
        np.testing.assert_allclose(jobs["ours"](), jobs["stacked"](), atol=1e-5)
        seconds = median_seconds(jobs, n_rounds=5)
        print(
            f"{dtype.__name__} {n_times:>9,} samples: stacked {1e3 * seconds['stacked']:.0f} ms, "
            f"ours {1e3 * seconds['ours']:.1f} ms, {seconds['stacked'] / seconds['ours']:.1f} times faster"
        )
    for n_times in (200_000, 1_000_000):
        x = rng.standard_normal((N_CHANNELS, n_times))
        peak = peak_megabytes(partial(lagged_covariance, x, N_LAGS))
        stack = x.nbytes * N_LAGS / 2**20
        print(f"{n_times:>9,} samples: ours holds {peak:.0f} MB; the stack alone is {stack:,.0f} MB")


if __name__ == "__main__":
    main()
