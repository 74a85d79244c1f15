"""What a CSP pipeline does in each window. The pipelines run it, and the cost model prices it."""

from dataclasses import dataclass

from wesn.errors import require, require_known
from wesn.network.topology import Topology

_CHOICES = {
    "adapt": ("predicted", "true", "none"),
    "reuse": ("efficient", "naive"),
    "old_windows": ("damped", "stale", "resend"),
}


@dataclass(frozen=True)
class Schedule:
    """How many filters a pipeline has, and when and from what it updates them.

    Args:
        n_filters: CSP filters for all classes together; also the signals in one message.
        adapt: The label under which a window enters the history: predicted, true, or none for fixed filters.
        history: Windows in the sliding window that an update learns from.
        update_every: Windows from one update to the next.
        n_iterations: Nodes that take their turn in one update.
        reuse: Between those turns, efficient transforms the signals already received; naive sends them again.
        old_windows: stale leaves the history as it was compressed, and diverges if updates are frequent;
            damped does so with steps small enough not to; resend compresses and sends the history anew.
    """

    n_filters: int = 4
    adapt: str = "predicted"
    history: int = 60
    update_every: int = 20
    n_iterations: int = 1
    reuse: str = "efficient"
    old_windows: str = "damped"

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            require_known(name, getattr(self, name), choices)
        for name, least in (("n_filters", 1), ("history", 2), ("update_every", 1), ("n_iterations", 1)):
            value = getattr(self, name)
            require(value >= least, f"{name} must be at least {least}, got {value}.")

    @property
    def resends(self) -> bool:
        """Whether the history is compressed and sent anew for each update."""
        return self.old_windows == "resend"

    @property
    def step_size(self) -> float:
        """How far a node moves the filters towards its solution.

        Old windows do not show a correction, so it is asked for again until they have left the history.
        These steps add up to one whole correction in that time.
        """
        if self.old_windows != "damped":
            return 1.0
        return min(self.update_every / self.history, 1) / self.n_iterations

    def require_possible_on(self, topology: Topology) -> None:
        """Raise an ``InputError`` if this schedule needs fixed links, and the tree changes with its root.

        Args:
            topology: The network's links.
        """
        if self.adapt != "none":
            require_reusable(topology, self.reuse, self.n_iterations)
            require(
                topology.is_static or self.resends,
                "A tree that changes with its root cannot keep old windows, which came from other "
                "neighbours. Use a static tree, or old_windows='resend'.",
            )


def require_reusable(topology: Topology, reuse: str, n_iterations: int) -> None:
    """Reject efficient re-use where the received signals would belong to another tree."""
    require_known("reuse", reuse, _CHOICES["reuse"])
    require(
        topology.is_static or reuse == "naive" or n_iterations == 1,
        "Efficient re-use needs neighbours that stay the same. Use a static tree, or reuse='naive'.",
    )
