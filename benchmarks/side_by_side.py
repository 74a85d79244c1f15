"""Timing for benchmarks that compare several ways to do one job."""

import statistics
import time
from collections.abc import Callable


def median_seconds(jobs: dict[str, Callable[[], object]], n_rounds: int = 7) -> dict[str, float]:
    """Each job's median time. The jobs take turns, so a slow spell of the machine hits them all."""
    seconds: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(n_rounds + 1):
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(times[1:]) for name, times in seconds.items()}  # the first warms up
