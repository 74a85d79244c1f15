"""What a method must do to get metrics, a report and an export."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from wesn.datamodules.base import WindowDataModule
from wesn.experiments.components import Model
from wesn.experiments.setting import Budget
from wesn.experiments.stages import Stages
from wesn.models.network import Network
from wesn.network import Hardware, Node


@dataclass(frozen=True)
class Problem:
    """What a method is given."""

    data: WindowDataModule
    candidates: list[Node]
    model: Model
    budget: Budget
    hardware: Hardware


class Method(ABC):
    @abstractmethod
    def check(self, problem: Problem) -> None:
        """Raise :class:`wesn.InputError` for whatever would stop :meth:`train`, before anything is written."""

    @abstractmethod
    def train(self, problem: Problem, stages: Stages) -> Network:
        """The trained network, built by a :class:`Component` so that a checkpoint can build it again."""
