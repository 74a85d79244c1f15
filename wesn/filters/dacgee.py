"""The distributed CSP pipeline: only filtered signals leave a node, and every node knows the class."""

from collections.abc import Sequence

import torch
from torch import Tensor

from wesn.errors import require
from wesn.filters.peers import LocalSolver, Peers
from wesn.filters.pipelines import LDA_SHRINKAGE, SHRINKAGE, CspPipeline
from wesn.filters.problems import Csp
from wesn.filters.solver import converge
from wesn.filters.view import View
from wesn.linalg import covariance, log_power
from wesn.linalg.covariances import class_means
from wesn.network import Schedule, Topology, Traffic
from wesn.network.topology import topology_for


class DistributedCsp(CspPipeline):
    """An online CSP classifier whose nodes find the filters together, without pooling their channels.

    The nodes exchange only filtered signals, and take turns to update the filters (DACGEE). Calibration runs
    in the network too.

    Args:
        node_sizes: The channels of each node. A node owns consecutive rows of the signal.
        topology: ``full``, ``tree`` (a line), or a :class:`Topology`.
        schedule: How many filters there are, and when they are updated. Default: ``Schedule()``.
        shrinkage: How far CSP's common covariance is shrunk, from 0 to 1.
        lda_shrinkage: How far the classifier's covariance is shrunk, from 0 to 1.
        fit_rounds: Turns that every node gets during calibration.
        seed: The seed of the first, random filters.
    """

    def __init__(
        self,
        node_sizes: Sequence[int],
        topology: str | Topology = "full",
        schedule: Schedule | None = None,
        shrinkage: float = SHRINKAGE,
        lda_shrinkage: float = LDA_SHRINKAGE,
        fit_rounds: int = 10,
        seed: int = 0,
    ) -> None:
        super().__init__(node_sizes, schedule, shrinkage, lda_shrinkage)
        require(fit_rounds >= 1, f"fit_rounds must be at least 1, got {fit_rounds}.")
        self.topology = topology_for(topology, node_sizes)
        self.schedule.require_possible_on(self.topology)
        self.fit_rounds, self.seed = fit_rounds, seed

    def _own_keys(self) -> list[str]:
        if self.schedule.adapt == "none":
            return ["turn", "power"]
        views = [f"covariances_{node}" for node in range(len(self.node_sizes))]
        return ["turn", "power", *(["windows"] if self.schedule.resends else views)]

    def _calibrate(self, windows: Tensor, labels: Tensor) -> dict[str, Tensor]:
        problem = Csp(windows, labels, self.schedule.n_filters, self.shrinkage)
        reuse = self.schedule.reuse if self.topology.is_static else "naive"
        n_iterations = self.fit_rounds * len(self.node_sizes)
        peers, powers = converge(problem, self.node_sizes, self.topology, n_iterations, reuse, self.seed)
        # The shrinkage keeps the calibration's scale, so no later update has to agree on it again.
        power = windows.new_zeros(()) if powers is None else powers.mean()
        state = {"filters": torch.cat(peers.blocks), "turn": torch.tensor(0), "power": power}
        peers.exchange(list(windows))  # once more, under the final filters: for the LDA and the history
        for node in peers.nodes:  # each fits the same LDA to the same sum
            state["outputs"] = torch.stack(peers.output(node).split(windows.shape[2], 1))
        if "windows" in self._own_keys():
            state["windows"] = windows[-self.schedule.history :].clone()
        elif self.schedule.adapt != "none":
            for node in peers.nodes:
                recent = torch.stack(peers.view(node).signals[-self.schedule.history :])
                peers.traffic.compute(node, recent.shape[1] * recent.numel())
                state[f"covariances_{node}"] = covariance(recent)
        self.fit_traffic = peers.traffic
        return state

    def _features(self, window: Tensor) -> tuple[Tensor, Traffic]:
        if "windows" in self._state:
            n_times = self._state["windows"].shape[2]
            require(
                window.shape[1] == n_times,
                f"old_windows='resend' needs windows of the fitted {n_times} samples, got {window.shape[1]}.",
            )
        blocks = self.filters.split(self.node_sizes)
        peers = self._peers = Peers(blocks, self.topology, int(self._state["turn"]))
        peers.exchange([window])
        for node in peers.nodes:  # all reach the same sum, and so agree on the label without a message
            output = peers.output(node)
            peers.traffic.compute(node, output.numel() + self.weight.numel())
        return log_power(output), peers.traffic

    def _learn(self, window: Tensor, traffic: Traffic, update: bool) -> None:
        if not self.schedule.resends:
            self._learn_from_stale(update)
            return
        self._remember("windows", window)
        if update:
            windows, labels = self._state["windows"], self._state["labels"]
            self._peers.exchange(Csp(windows, labels, self.schedule.n_filters).signals)
            classes = range(len(self.bias))
            self._update(lambda view: self._solve(view, torch.stack([view.covariance(c) for c in classes])))

    def _learn_from_stale(self, update: bool) -> None:
        latest: dict[int, Tensor] = {}  # the last updating node's covariance, kept for the history

        def solve(view: View) -> Tensor:
            latest.clear()
            latest[view.node] = view.covariance()
            past = self._state[f"covariances_{view.node}"]
            covs = torch.cat([past, latest[view.node][None]])[-self.schedule.history :]
            view.operations += covs.numel()
            return self._solve(view, class_means(covs, self._state["labels"]))

        if update:
            self._update(solve)
        for node in self._peers.nodes:
            view = self._peers.view(node)
            self._remember(f"covariances_{node}", latest[node] if node in latest else view.covariance())
            self._peers.traffic.compute(node, view.operations)

    def _solve(self, view: View, class_covs: Tensor) -> Tensor:
        common_cov = view.shrink(class_covs.mean(0), self.shrinkage, self._state["power"])
        return view.csp(class_covs, common_cov, self.schedule.n_filters)

    def _update(self, solve: LocalSolver) -> None:
        peers, schedule = self._peers, self.schedule
        peers.iterate(
            solve, schedule.n_iterations, schedule.reuse, needs_gram=True, step_size=schedule.step_size
        )
        self._state |= {"filters": torch.cat(peers.blocks), "turn": torch.tensor(peers.turn)}
