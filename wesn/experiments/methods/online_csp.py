"""The classical baselines: CSP and LDA in closed form, per subject."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Literal

from wesn.datamodules.windows import Cut, Windows
from wesn.errors import require
from wesn.experiments.components import Component
from wesn.experiments.methods.base import Problem
from wesn.experiments.methods.closed_form import ClosedForm
from wesn.filters.pipelines import LDA_SHRINKAGE, SHRINKAGE
from wesn.models.csp_network import CspNetwork
from wesn.network import Schedule
from wesn.progress import track

log = logging.getLogger(__name__)

_MAX_POOLED_WINDOWS = 400


class OnlineCsp(ClosedForm[CspNetwork]):
    """CSP and LDA for each subject on their own windows, and for strangers on those of all."""

    name = "CSP"

    def __init__(
        self,
        topology: Literal["centralized", "full", "tree", "tree_per_root"] = "centralized",
        schedule: Schedule = Schedule(adapt="none"),  # noqa: B008
        shrinkage: float = SHRINKAGE,
        lda_shrinkage: float = LDA_SHRINKAGE,
    ) -> None:
        """
        Args:
            topology: All channels go to the first node, or DACGEE runs on a full network or a tree.
            schedule: The number of filters, and how they adapt after calibration.
            shrinkage: Of the CSP's covariance towards the identity.
            lda_shrinkage: Of the LDA's.
        """
        self.schedule = schedule
        self.arguments = {"topology": topology, "shrinkage": shrinkage, "lda_shrinkage": lda_shrinkage}

    def check(self, problem: Problem) -> None:
        super().check(problem)
        n_classes = len(problem.data.protocol.classes)
        if spare := -self.schedule.n_filters % n_classes:
            self.schedule = replace(self.schedule, n_filters=self.schedule.n_filters + spare)
            log.warning("CSP uses %d filters, so that each class has as many.", self.schedule.n_filters)
        n_signals, n_filters = sum(len(node.channels) for node in problem.candidates), self.schedule.n_filters
        require(
            n_filters <= n_signals,
            f"method.schedule.n_filters is {n_filters}, more than the nodes' {n_signals} channels. Lower it.",
        )
        self.network(problem, 0).pipeline()

    def network(self, problem: Problem, seed: int) -> CspNetwork:
        return Component("wesn.models.csp_network.CspNetwork", self.arguments).build(
            **problem.sizes(problem.candidates),
            layout=problem.data.layout,
            nodes=problem.candidates,
            subjects=self.calibrated_subjects(problem),
            schedule=asdict(self.schedule),
            seed=seed % 2**32,
        )

    def fit(self, problem: Problem, network: CspNetwork, cuts: Sequence[Cut], description: str) -> None:
        pooled = []
        for label in {cut.label for cut in cuts}:
            alike = [cut for cut in cuts if cut.label == label]
            pooled += alike[:: 1 + len(cuts) // _MAX_POOLED_WINDOWS]
        for subject in track([None, *network.subjects], description):
            own = [cut for cut in cuts if cut.trial.subject == subject] or sorted(pooled, key=Cut.order)
            windows, labels, _ = Windows(problem.data.recordings, own, network.channels, network.n_times)[
                range(len(own))
            ]
            network.fit(windows, labels, subject)
