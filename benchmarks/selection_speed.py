"""The searches against their plain counterparts, side by side: ``python -m benchmarks.selection_speed``."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import eigh

from wesn.selection import select_groups
from wesn.selection.grid_problems import grid_problem


def plain_forward(r1: np.ndarray, r2: np.ndarray, n_select: int, n_lags: int, n_filters: int) -> list[int]:
    """Forward selection with one SciPy GEVD per candidate, for the leading eigenvalues only."""

    def score(groups: list[int]) -> float:
        rows = [group * n_lags + lag for group in groups for lag in range(n_lags)]
        block, leading = np.ix_(rows, rows), (len(rows) - min(n_filters, len(rows)), len(rows) - 1)
        return eigh(r1[block], r2[block], eigvals_only=True, subset_by_index=leading).sum()

    chosen: list[int] = []
    for _ in range(n_select):
        others = [group for group in range(len(r1) // n_lags) if group not in chosen]
        chosen.append(max(others, key=lambda group: score([*chosen, group])))
    return sorted(chosen)


def timed(call: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The result, and the median wall-clock seconds."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - start)
    return result, float(np.median(seconds))


def auto_against_forward(_: argparse.Namespace) -> None:
    for n_lags, n_filters in (1, 1), (3, 1), (2, 2):
        problem = (*grid_problem(0, n_lags, side=8), 6, n_lags, n_filters)
        auto_s = timed(partial(select_groups, *problem), 7)[1]
        plain_s = timed(partial(plain_forward, *problem), 7)[1]
        print(
            f"6 of 64, {n_lags} lags, {n_filters} filters: auto {auto_s:.3f} s, "
            f"plain forward {plain_s:.3f} s; {auto_s / plain_s:.1f} times as long"
        )


def auto_against_semidefinite(options: argparse.Namespace) -> None:
    problem = (*grid_problem(0, 1, side=8), 6)
    auto_s = timed(partial(select_groups, *problem), 7)[1]
    sdp_s = timed(partial(select_groups, *problem, method="sdp", time_limit_s=options.sdp_limit_s))[1]
    stopped = " (stopped, so at least)" if sdp_s >= options.sdp_limit_s else ""
    print(f"6 of 64: auto {auto_s:.3f} s, sdp {sdp_s:.1f} s;{stopped} {sdp_s / auto_s:.0f} times faster")


def forward_against_plain(_: argparse.Namespace) -> None:
    problem = (*grid_problem(0, 20, side=16), 10, 20, 1)
    found, fast_s = timed(partial(select_groups, *problem, "forward"), 3)
    groups, plain_s = timed(partial(plain_forward, *problem), 3)
    print(
        f"10 of 256, 20 lags: forward {fast_s:.2f} s, plain forward {plain_s:.2f} s; "
        f"{plain_s / fast_s:.1f} times faster; same set: {found.groups == groups}"
    )


def exact_against_exhaustive(_: argparse.Namespace) -> None:
    for n_lags, n_filters in (3, 1), (2, 2):
        # Ill-conditioned problems give the weakest bounds.
        problem = (*grid_problem(0, n_lags, "ill-conditioned"), 8, n_lags, n_filters)
        exact, exact_s = timed(partial(select_groups, *problem, "exact"))
        every, every_s = timed(partial(select_groups, *problem, "exhaustive"))
        print(
            f"8 of 25, {n_lags} lags, {n_filters} filters: exact {exact_s:.2f} s, exhaustive "
            f"{every_s:.1f} s; {every_s / exact_s:.0f} times faster; same set: {exact.groups == every.groups}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sdp_limit_s", type=float, default=900, help="Stops the semidefinite method.")
    options = parser.parse_args()
    for compare in (
        auto_against_forward,
        auto_against_semidefinite,
        forward_against_plain,
        exact_against_exhaustive,
    ):
        compare(options)


if __name__ == "__main__":
    main()
