"""A centre and its 95% interval, over seeds, subjects or problems."""

import numpy as np
from scipy import stats


def mean_interval(values: np.ndarray) -> tuple[float, float, float]:
    mean = float(values.mean())
    half = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values) if len(values) > 1 else np.nan
    return mean, mean - half, mean + half


def median_interval(values: np.ndarray) -> tuple[float, float, float]:
    """Between two order statistics, whatever the distribution. Under six values give no interval."""
    ordered, n_outside = np.sort(values), int(stats.binom.ppf(0.025, len(values), 0.5))
    low, high = (ordered[n_outside - 1], ordered[-n_outside]) if n_outside else (np.nan, np.nan)
    return float(np.median(values)), low, high
