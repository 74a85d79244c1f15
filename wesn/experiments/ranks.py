"""The processes of a training on several devices: starting them, joining them, and who writes."""

import logging
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from lightning import Trainer
from lightning.pytorch.strategies import DDPStrategy
from torch import distributed

from wesn.errors import InputError, require
from wesn.experiments.trainers import running

Result = TypeVar("Result")

_STARTED_BY_WESN = "WESN_FOLLOWER"
_GRACE_S = 15  # for this process to meet the error that ended another, and report it properly


@dataclass(frozen=True)
class Ranks:
    """This process's ``index`` among ``count``. All run the same steps, and only the first writes."""

    index: int = 0
    count: int = 1

    @property
    def first(self) -> bool:
        return self.index == 0

    def from_first(self, compute: Callable[[], Result]) -> Result:
        """What ``compute`` gives on the first rank, or its complaint. Machines need not share a disk."""
        if self.count == 1:
            return compute()
        outcome: list[Any] = [None, None]
        if self.first:
            try:
                outcome[0] = compute()
            except InputError as error:
                outcome[1] = str(error)
        distributed.broadcast_object_list(outcome)
        require(outcome[1] is None, outcome[1])
        return outcome[0]


def is_launched(trainer: Trainer) -> bool:
    """Whether this process is one of several that were started for it, as by SLURM or torchrun."""
    strategy = trainer.strategy
    return (
        isinstance(strategy, DDPStrategy)
        and strategy.cluster_environment is not None
        and strategy.cluster_environment.creates_processes_externally
    )


@contextmanager
def joined(trainer: Trainer, argv: Sequence[str]) -> Iterator[Ranks]:
    """Form the process group that every stage's Trainer then finds, starting this machine's ranks if need be.

    Lightning's own launcher would run the calling program again, which may be a notebook or a sweep.
    """
    if trainer.world_size == 1:
        yield Ranks()
        return
    with ExitStack() as stack:
        stack.enter_context(_restoring_environment())
        if trainer.num_nodes == 1 and sys.platform == "linux":
            os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
        if _STARTED_BY_WESN in os.environ:
            threading.Thread(target=_end_with_the_starter, daemon=True).start()
        if not is_launched(trainer):
            stack.enter_context(_followers(trainer, argv))
        with running(trainer):
            trainer.strategy.setup_environment()
        stack.callback(distributed.destroy_process_group)
        if not trainer.is_global_zero:  # the first rank speaks for all
            logger = logging.getLogger("wesn")
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        yield Ranks(trainer.global_rank, trainer.world_size)


@contextmanager
def _followers(trainer: Trainer, argv: Sequence[str]) -> Iterator[None]:
    """Start the other ranks of this machine, and see that none outlives this one."""
    cluster = trainer.strategy.cluster_environment  # type: ignore[attr-defined]
    require(
        trainer.num_nodes == 1 or {"MASTER_ADDR", "MASTER_PORT", "NODE_RANK"} <= os.environ.keys(),
        "With trainer.num_nodes, set MASTER_ADDR, MASTER_PORT and NODE_RANK on each machine, "
        "or start the ranks through SLURM or torchrun.",
    )
    os.environ |= {
        "MASTER_ADDR": cluster.main_address,
        "MASTER_PORT": str(cluster.main_port),
        "LOCAL_RANK": "0",
    }
    own_threads = torch.get_num_threads()
    n_threads = own_threads if "OMP_NUM_THREADS" in os.environ else max(own_threads // trainer.num_devices, 1)
    shared = {
        _STARTED_BY_WESN: "1",
        "OMP_NUM_THREADS": str(n_threads),
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    followers = [
        subprocess.Popen(
            [sys.executable, "-m", "wesn", "train", *argv],
            env=os.environ | shared | {"LOCAL_RANK": str(rank)},
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
        )
        for rank in range(1, trainer.num_devices)
    ]
    over = threading.Event()
    for follower in followers:
        threading.Thread(target=_end_if_it_fails, args=(follower, over), daemon=True).start()
    torch.set_num_threads(n_threads)
    try:
        yield
    finally:
        over.set()
        torch.set_num_threads(own_threads)
        for follower in followers:
            follower.kill()  # it writes nothing, so it has nothing to finish
            follower.communicate()


def _end_if_it_fails(follower: subprocess.Popen[bytes], over: threading.Event) -> None:
    # Otherwise this process would wait for the lost rank until the process group's timeout.
    if (status := follower.wait()) and not over.wait(_GRACE_S):
        print(f"wesn: error: another rank ended with status {status}. Go on by --resume.", file=sys.stderr)
        os._exit(1)


def _end_with_the_starter() -> None:
    os.read(0, 1)  # returns once the starter's end of the pipe closes
    os._exit(1)


@contextmanager
def _restoring_environment() -> Iterator[None]:
    """Or the next training in this process would take itself for a rank of this one."""
    before = dict(os.environ)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)
