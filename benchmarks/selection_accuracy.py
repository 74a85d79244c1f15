"""How far each search ends below the optimum: ``python -m benchmarks.selection_accuracy``."""

import argparse
import logging
import time
from collections import defaultdict
from itertools import product

import numpy as np

from wesn.selection.grid_problems import KINDS, grid_signals
from wesn.linalg import lagged_covariance, ledoit_wolf_amount, stack_lags
from wesn.selection import METHODS, select_groups

# Grid side, lags, filters. The last is small enough for the semidefinite methods to finish in seconds.
SETTINGS = [(5, 3, 1), (5, 2, 2), (4, 1, 1)]
EXHAUSTIVE_UP_TO = 5  # sensors; the speed benchmark has 8


def measure(side: int, n_lags: int, n_filters: int, options: argparse.Namespace) -> dict[str, list[tuple]]:
    """For each method, the (kind, dB below the optimum, processor seconds, stopped) of each problem."""
    sizes = range(2, side**2 // 2 + 1)
    n_problems = len(sizes) * (options.rounds if side == 5 else 1)
    results = defaultdict(list)
    for kind, index in product(KINDS, range(n_problems)):
        size = sizes[index % len(sizes)]
        target, noise = grid_signals(100 * KINDS.index(kind) + index, kind, side)
        problem = lagged_covariance(target, n_lags), lagged_covariance(noise, n_lags), size, n_lags, n_filters
        extras: dict[str, dict] = {"exact": {}} | {method: {} for method in METHODS}
        extras["backward_lw"] = {"shrinkage": float(ledoit_wolf_amount(stack_lags(noise, n_lags)))}
        extras["random"] = {"seed": index}
        extras["sdp"] = extras["sdp_diagonal"] = {"time_limit_s": options.sdp_limit_s}
        if side == 5 and size > EXHAUSTIVE_UP_TO:
            del extras["exhaustive"]
        if side == 5 and (kind, index) != ("plain", 4):  # one problem of 6 sensors
            del extras["sdp"], extras["sdp_diagonal"]
        for method, extra in extras.items():
            if method not in ("exact", *options.methods):
                continue
            wall_s, processor_s = time.monotonic(), time.process_time()
            found = select_groups(*problem, method, **extra)
            stopped = time.monotonic() - wall_s >= extra.get("time_limit_s", np.inf)
            if method == "exact":
                assert found.optimal
                optimum_db = found.score_db
            results[method].append(
                (kind, optimum_db - found.score_db, time.process_time() - processor_s, stopped)
            )
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=2, help="Problems per kind and number of sensors.")
    parser.add_argument("--sdp_limit_s", type=float, default=900, help="Stops a semidefinite method.")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS, help="Rows of the tables.")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    for side, n_lags, n_filters in SETTINGS:
        results = measure(side, n_lags, n_filters, options)
        print(f"\n{side**2} sensors, {n_lags} lags, {n_filters} filters; dB below the optimum\n")
        print(f"| Method | Problems | Mean | {' | '.join(KINDS)} | Worst | Seconds |\n" + "| --- " * 8 + "|")
        for method in options.methods:
            kinds, gaps_db, seconds, stopped = (np.array(x) for x in zip(*results[method], strict=True))
            by_kind = [f"{gaps_db[kinds == kind].mean():z.2f}" if kind in kinds else "" for kind in KINDS]
            count = f"{len(kinds)}" + (f" ({stopped.sum()} stopped)" if stopped.any() else "")
            cells = [
                count,
                f"{gaps_db.mean():z.2f}",
                *by_kind,
                f"{gaps_db.max():z.2f}",
                f"{seconds.mean():.3f}",
            ]
            print(f"| `{method}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
