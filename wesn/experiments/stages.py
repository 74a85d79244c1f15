"""Running the stages of a training, each repeatable and stored when it ends."""

import logging
import math
import traceback
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from wesn.datamodules.base import WindowDataModule
from wesn.errors import InputError, require
from wesn.experiments.history import History, StageRecorder
from wesn.files import write_tensors
from wesn.models.network import Network
from wesn.network import Hardware
from wesn.progress import progress_bar
from wesn.tasks import Decoding


class Stages:
    """Trains and evaluates networks on one data module.

    A finished stage is kept in ``folder`` and loaded instead of trained again. Every stage starts and
    ends on seeds of its own, so a resumed run goes on exactly as an unbroken one.
    """

    def __init__(
        self,
        data: WindowDataModule,
        hardware: Hardware,
        trainer_options: dict[str, Any],
        history: History,
        folder: Path,
        seed: int,
    ) -> None:
        self.data, self.hardware, self.history = data, hardware, history
        self.trainer_options, self.folder, self.seed = trainer_options, folder, seed
        self.validation: Decoding | None = None  # set by a method that goes on to fit on the validation set
        self.reseed("start")

    def reseed(self, moment: str) -> None:
        torch.manual_seed(zlib.crc32(f"{self.seed} {moment}".encode()))

    def task(self, network: Network, kind: type[Decoding] = Decoding, **options: Any) -> Decoding:
        return kind(network, self.data.protocol, self.data.subjects, self.hardware, **options)

    def fit(self, name: str, task: Decoding, epochs: int, min_steps: int = 0) -> None:
        """Train for ``epochs``, or for ``min_steps`` if that is longer, unless the Trainer sets a length."""
        stored = self.folder / f"{name}.pt"
        if stored.exists():
            finished = torch.load(stored, map_location="cpu", weights_only=True)
            require(
                finished["data"] == self.data.digest,
                f"The recordings have changed since {self.folder.parent} was started. Start a new run.",
            )
            task.network.load_state_dict(finished["state_dict"])
            for row in finished["rows"]:
                self.history.add(name, row)
        else:
            self.reseed(name)
            rows = self._train(name, task, epochs, min_steps)
            write_tensors(
                stored, {"state_dict": task.network.state_dict(), "rows": rows, "data": self.data.digest}
            )
        task.network.cpu().eval()
        self.reseed(f"after {name}")

    def evaluate(self, network: Network, split: str) -> Decoding:
        """The task after one pass over a whole split, on the CPU in full precision like the export."""
        task = self.task(network)
        with quiet_lightning():
            trainer = Trainer(
                accelerator="cpu",
                devices=1,
                logger=False,
                enable_checkpointing=False,
                enable_progress_bar=False,
            )
            trainer.test(task, self.data.loader(split, network.channels), verbose=False)
        return task

    def _train(self, name: str, task: Decoding, epochs: int, min_steps: int) -> list[dict[str, float]]:
        # What is tuned to a subject must see that subject's head as it is.
        train = self.data.loader(
            "train", task.network.channels, shuffle=True, mirror=not task.network.subjects
        )
        options = dict(self.trainer_options)
        if options.get("max_epochs") is None and options.get("max_steps", -1) == -1:
            options["max_epochs"] = max(epochs, math.ceil(min_steps / len(train)))
        bar = progress_bar()
        bar.disable = not options.pop("enable_progress_bar", True)
        recorder = StageRecorder(name, self.history, bar)
        options["callbacks"] = [
            *deepcopy(options.get("callbacks") or []),
            recorder,
        ]  # each stage starts afresh
        with quiet_lightning(), bar:
            trainer = Trainer(**options, logger=False, enable_progress_bar=False)
            task.train()
            try:
                trainer.fit(task, train, self.data.loader("val", task.network.channels))
            except SystemExit:
                # Lightning exits by itself on both signals, and as a success on SIGTERM.
                raise (SystemExit(143) if trainer.received_sigterm else KeyboardInterrupt()) from None
            except (MisconfigurationException, ValueError, RuntimeError) as error:
                if not _raised_by_lightning(error):
                    raise
                raise InputError(f"The trainer options cannot work here: {error}") from error
        require(
            all(parameter.isfinite().all() for parameter in task.parameters()),
            f"Training diverged in the stage {name!r}. Lower method.learning_rate.",
        )
        return recorder.rows


def _raised_by_lightning(error: Exception) -> bool:
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return frame.f_globals["__name__"].startswith("lightning.")


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide the banner and the advice that every new Trainer would print again."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            for advice in (
                "does not have many workers",
                "LeafSpec",
                "in eval mode at the start",
                "GPU available but not used",
            ):
                warnings.filterwarnings("ignore", f".*{advice}")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
