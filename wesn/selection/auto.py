"""The default search: a beam that swings about the wanted size, then an exact search near its result."""

import math
import time
from dataclasses import replace

import numpy as np

from wesn.selection.beam import forward, sweep
from wesn.selection.constraints import Constraints
from wesn.selection.exact import branch_and_bound, count_sets
from wesn.selection.pencil import Pencil

# Some groups only help together, by cancelling interference. Growing past the size finds those teams,
# and shrinking back drops the early picks that they make redundant.
_SWINGS = (4, -2)
_SHORTLIST_WORK = 300_000  # sets times the cost of one, for the exact search that ends every run
_PROOF_WORK = 4_000_000  # likewise, where that search can take all groups and so proves its result
_WIDTHS = (3, 48)
_ROWS_PER_STEP = 3400  # over all parents and filters, so that a larger problem gets a narrower beam

# With few groups, this further effort still ends well within a second.
_FEW_GROUPS = 40
_THOROUGH = (4, -2, 6, -4, 2), 2_000_000


def search(pencil: Pencil, constraints: Constraints, deadline: float = math.inf) -> tuple[np.ndarray, bool]:
    """A good permitted set, and whether it is proved to be the best. A ``deadline`` cuts the refinement."""
    size, n_kept, n_usable = constraints.size, int(constraints.kept.sum()), int(constraints.usable.sum())
    width = int(np.clip(_ROWS_PER_STEP // (len(pencil.r1) * pencil.n_filters), *_WIDTHS))
    grown = sweep(pencil, constraints, constraints.kept[None], size, 2 * width)
    # The greedy set is there in case conflicts stop the whole beam.
    best = _best(pencil, [grown, forward(pencil, constraints)[None]], width)
    work_per_set = (pencil.group_size + 1) ** 2 * pencil.n_filters
    if count_sets(constraints) <= _PROOF_WORK // work_per_set:
        chosen, headroom = branch_and_bound(pencil, constraints, best[0], deadline)
        return chosen, headroom == 1
    swings, shortlist_work = _THOROUGH if n_usable <= _FEW_GROUPS else (_SWINGS, _SHORTLIST_WORK)
    for swing in swings:
        if time.monotonic() >= deadline:
            return best[0], False
        turn = int(np.clip(size + swing, max(n_kept, 1), n_usable))
        turned = sweep(pencil, constraints, best[:width], turn, width)
        best = _best(pencil, [best, sweep(pencil, constraints, turned, size, width)], 2 * width)
    shortlist = replace(constraints, usable=best[0])
    for other in best[1:]:
        longer = replace(constraints, usable=shortlist.usable | other)
        if count_sets(longer) <= shortlist_work // work_per_set:
            shortlist = longer
    return branch_and_bound(pencil, shortlist, best[0], deadline)[0], False


def _best(pencil: Pencil, batches: list[np.ndarray], n_best: int) -> np.ndarray:
    distinct = {chosen.tobytes(): chosen for batch in batches for chosen in batch}
    return pencil.best(np.array(list(distinct.values())), n_best)
