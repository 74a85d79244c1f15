"""Choosing what runs the trainings of a sweep or a design search."""

import os
from argparse import ArgumentParser
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from wesn.errors import require, require_known
from wesn.experiments.sweeps.local_engine import Engine, local_engine
from wesn.experiments.sweeps.ray_engine import ray_engine
from wesn.experiments.sweeps.search import require_extra

if TYPE_CHECKING:
    from wesn.experiments.sweeps.checking import Needs

ENGINES = ("local", "ray")


@dataclass(frozen=True)
class EngineOptions:
    engine: str = "local"
    parallel: int | None = None
    ray_address: str | None = None
    cpus_per_trial: int | None = None
    gpus_per_trial: float | None = None

    def __post_init__(self) -> None:
        require_known("engine", self.engine, ENGINES)
        for name in ("ray_address", "cpus_per_trial", "gpus_per_trial"):
            require(self.engine == "ray" or getattr(self, name) is None, f"--{name} needs --engine ray.")
        for name, least in (("parallel", 1), ("cpus_per_trial", 1), ("gpus_per_trial", 0)):
            value = getattr(self, name)
            require(value is None or value >= least, f"--{name} must be at least {least}, got {value}.")
        gpus = self.gpus_per_trial or 0
        require(gpus < 1 or gpus % 1 == 0, f"--gpus_per_trial must be whole or below 1, got {gpus}.")
        if self.engine == "ray":
            require_extra("ray", "--engine ray")

    @staticmethod
    def add_to(parser: ArgumentParser, default_parallel: str) -> None:
        add = parser.add_argument
        add("--engine", choices=ENGINES, default="local", help="What runs the trainings. Default: local.")
        add("--parallel", type=int, help=f"Trainings at once. Default: {default_parallel}, or what Ray fits.")
        add("--ray_address", help="An existing cluster. Default: $RAY_ADDRESS, or else a private one.")
        add("--cpus_per_trial", type=int, help="On Ray. Default: one per device.")
        add("--gpus_per_trial", type=float, help="On Ray; may be a fraction. Default: as the trainer needs.")

    def started(self, needs: "Needs", n_local: int) -> AbstractContextManager[Engine]:
        """The running engine. A local one runs ``n_local`` jobs at once, unless ``parallel`` is set."""
        if self.engine == "local":
            return local_engine(self.parallel or n_local)
        return ray_engine(needs, self.ray_address, self.parallel, self.cpus_per_trial, self.gpus_per_trial)


def wandb_environment(group: str, run_id: str) -> dict[str, str]:
    """The variables of one run in a group. Its fixed id keeps a resumed training one run."""
    mode = os.environ.get("WANDB_MODE") or "offline"  # nothing is uploaded unasked
    own = {"WANDB_RESUME": "allow"} if mode == "online" else {"WANDB_ERROR_REPORTING": "false"}
    return {"WANDB_MODE": mode, "WANDB_RUN_GROUP": group, "WANDB_RUN_ID": run_id} | own
