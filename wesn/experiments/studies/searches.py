"""How far each sensor search ends below the optimum."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from wesn.errors import require, require_known
from wesn.experiments.studies.base import Data, Row, Study
from wesn.experiments.studies.statistics import MEAN, PAIRED
from wesn.linalg import lagged_covariance, ledoit_wolf_amount, stack_lags
from wesn.progress import track
from wesn.reports.study import Axis, Chart
from wesn.selection import METHODS, select_groups
from wesn.selection.grid_problems import KINDS, grid_signals


@dataclass
class SelectionBenchmark(Study):
    """The sensor searches, side by side.

    Every search gets the same random problems on a square grid of sensors, and is scored against the optimum
    that branch and bound proves. The problems take turns to be plain, ill-conditioned and rank-deficient, and
    to ask for each number of sensors from 2 to half of them.

    Args:
        side: Sensors along the grid's side.
        n_lags: Rows of the covariances per sensor.
        n_filters: Filters whose eigenvalues are averaged.
        n_problems: Independent problems.
        methods: The searches; sdp and sdp_diagonal need cvxpy.
        baseline: The search that the others are paired with.
        seed: That of the first problem.
    """

    side: int = 5
    n_lags: int = 3
    n_filters: int = 1
    n_problems: int = 66
    methods: Sequence[str] = ("auto", "forward", "backward", "backward_lw", "stecs", "random")
    baseline: str = "backward"
    seed: int = 0

    source, reads_recordings = "Dan (2022), section 3.4", False

    def __post_init__(self) -> None:
        self._require_positive("n_lags", "n_filters", "n_problems")
        self._require_some("methods")
        require(self.side >= 2, f"study.side must be at least 2, got {self.side}.")
        require(self.seed >= 0, f"study.seed must be zero or more, got {self.seed}.")
        for method in (*self.methods, self.baseline):
            require_known("search in study.methods or study.baseline", method, METHODS)

    def origin(self, data: Data) -> str:
        return f"Simulated grid: sensors {self.side**2}, lags {self.n_lags}, filters {self.n_filters}."

    def rows(self, data: Data) -> Iterator[Row]:
        sizes = range(2, self.side**2 // 2 + 1)
        for index in track(range(self.n_problems), "problems"):
            turn, kind = divmod(index, len(KINDS))
            seed, size = self.seed + index, sizes[turn % len(sizes)]
            signals = grid_signals(seed, KINDS[kind], self.side)
            r1, r2 = (lagged_covariance(x, self.n_lags) for x in signals)
            problem = r1, r2, size, self.n_lags, self.n_filters
            optimum_db = select_groups(*problem, "exact").score_db
            for method in self.methods:
                options: dict[str, Any] = {"seed": seed}
                if method == "backward_lw":
                    options["shrinkage"] = float(ledoit_wolf_amount(stack_lags(signals[1], self.n_lags)))
                started_s = time.process_time()
                score_db = select_groups(*problem, method, **options).score_db
                yield {
                    "unit": seed,
                    "kind": KINDS[kind],
                    "n_sensors": size,
                    "method": method,
                    "score_db": score_db,
                    "gap_db": optimum_db - score_db,
                    "processor_s": time.process_time() - started_s,
                }

    def charts(self, rows: Sequence[Row]) -> list[Chart]:
        x, against = Axis("method", "search"), ("method", self.baseline)
        gap = Axis("gap_db", "dB below the optimum", bounds=(0, float("inf")), mark=0)
        seconds = Axis("processor_s", "processor seconds", "log")
        gain = Axis("score_db", f"dB above {self.baseline}", mark=0)
        return [
            Chart("gap", "Distance to the optimum, and time", x, [gap, seconds], MEAN),
            Chart("kinds", "Distance to the optimum by kind of problem", x, [gap], MEAN, "kind"),
            Chart("paired", f"Each search against {self.baseline}", x, [gain], PAIRED, against=against),
        ]
