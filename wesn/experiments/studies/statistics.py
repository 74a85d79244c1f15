"""From a study's rows to estimates with 95% intervals."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from wesn.experiments.intervals import mean_interval, median_interval
from wesn.experiments.studies.base import Row
from wesn.reports.study import Axis, Chart, ChartPoint, Statistic

_EDGE = 0.005  # a beta density has no room for 0 or 1, nor for a negative kappa
_N_MEANS, _N_DEVIATIONS = 1000, 300


MEAN = Statistic("Means with 95% t intervals.", mean_interval, 2)
MEDIAN = Statistic("Medians with distribution-free 95% intervals.", median_interval, 6)
PAIRED = MEAN._replace(description="Mean paired differences with 95% t intervals.")
PAIRED_MEDIAN = MEDIAN._replace(description="Median paired differences with distribution-free 95% intervals.")
EXACT = Statistic("", lambda values: (float(values.mean()), np.nan, np.nan))


def probability_above(kappas: np.ndarray, all_kappas: np.ndarray, level: float) -> float:
    """The posterior probability that the mean of ``kappas`` exceeds ``level`` (Dan 2022, section 4.2.8).

    They follow a beta distribution. Its mean has a beta prior with the mean and variance of ``all_kappas``,
    and its variance a uniform one up to twice theirs. With two unknowns, a grid takes the place of MCMC.
    """
    kappas, all_kappas = (np.clip(x, _EDGE, 1 - _EDGE) for x in (kappas, all_kappas))
    prior_variance = max(all_kappas.var(), _EDGE**2)
    edges = np.union1d(np.linspace(0, 1, _N_MEANS + 1), [level])
    means = (edges[1:] + edges[:-1]) / 2
    prior = np.diff(stats.beta.cdf(edges, *_beta_shapes(all_kappas.mean(), prior_variance)))
    # Even steps in the deviation resolve a tight group; each then holds a share of the prior as large as it.
    deviations = np.sqrt(2 * prior_variance) * (np.arange(_N_DEVIATIONS) + 0.5) / _N_DEVIATIONS
    a, b = _beta_shapes(means[:, None], deviations**2)
    possible = a > 0  # no distribution on (0, 1) has a variance over mean * (1 - mean)
    log_likelihood = np.full(a.shape, -np.inf)
    log_likelihood[possible] = stats.beta.logpdf(kappas[:, None], a[possible], b[possible]).sum(0)
    posterior = prior * (np.exp(log_likelihood - log_likelihood.max()) @ deviations)
    return float(posterior[means > level].sum() / posterior.sum())


def summarise(chart: Chart, rows: Sequence[Row]) -> list[ChartPoint]:
    """One point for each measure, panel, series and x that the rows have."""
    points = []
    for y in chart.ys:
        for cell, by_unit in _cells(chart, y, rows).items():
            estimate, *interval = chart.statistic.of(np.array(list(by_unit.values())))
            low, high = np.clip(interval, *y.bounds).tolist()
            points.append(ChartPoint(y.key, cell[0], cell[1], cell[2], estimate, low, high, len(by_unit)))
    return points


def _cells(chart: Chart, y: Axis, rows: Sequence[Row]) -> dict[tuple, dict[Any, float]]:
    """Each unit's value in each cell. A unit counts once, however many rows it has there."""
    keys = (chart.panels, chart.series, chart.x.key)
    values: dict[tuple, dict[Any, list[float]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        if row.get(y.key) is not None and all(key in row for key in keys if key):
            values[tuple(row[key] if key else "" for key in keys)][row.get("unit")].append(row[y.key])
    cells = {cell: {unit: float(np.mean(x)) for unit, x in own.items()} for cell, own in values.items()}
    if not chart.against:
        return cells
    column, baseline = chart.against
    differences = {}
    for cell, own in cells.items():
        partner = tuple(baseline if key == column else value for key, value in zip(keys, cell, strict=True))
        other = cells.get(partner, {}) if partner != cell else {}
        differences[cell] = {unit: value - other[unit] for unit, value in own.items() if unit in other}
    return {cell: own for cell, own in differences.items() if own}


def _beta_shapes(mean: Any, variance: Any) -> tuple[Any, Any]:
    concentration = mean * (1 - mean) / variance - 1
    return mean * concentration, (1 - mean) * concentration
