"""One run, from its config to its folder."""

import json
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

import torch
import yaml
from lightning import Trainer
from lightning.pytorch.loggers import CSVLogger, Logger, WandbLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from wesn.errors import InputError, require
from wesn.experiments.config import dump, make_parser, model_from, parse
from wesn.experiments.detector_training import sample_blocks, train_detector
from wesn.experiments.history import History
from wesn.experiments.methods.base import Problem
from wesn.experiments.methods.detectors import Detection
from wesn.experiments.results import evaluate
from wesn.experiments.run_folder import CHECKPOINT, CONFIG, Run, load_run, save_checkpoint, save_metrics
from wesn.experiments.stages import Stages, quiet_lightning
from wesn.export import export_onnx
from wesn.export.runtime import MANIFEST
from wesn.files import FORMAT_VERSION, write_text
from wesn.network import Hardware
from wesn.options import hardware_from
from wesn.progress import track
from wesn.reports.detection_report import write_detection_report
from wesn.reports.run_report import write_report

_STAGES = "stages"


def train(
    *recipes: str | Path, options: Mapping[str, Any] | None = None, out: str | Path | None = None
) -> Run:
    """``wesn train`` from Python: ``train("physionet", "static", options={"budget.nodes": 4})``."""
    argv = [f"--config={recipe}" for recipe in recipes] + ([f"--out={out}"] if out else [])
    for name, value in (options or {}).items():
        argv.append(
            f"--{name}={value if isinstance(value, str | Path) else json.dumps(value, default=_plain)}"
        )
    return train_from_arguments(argv)


def train_from_arguments(argv: Sequence[str]) -> Run:
    parser = make_parser()
    config = parse(parser, argv)
    config_text = dump(parser, config)
    folder = Path(config.out).expanduser() if config.out else _new_folder()
    _check_folder(folder, config_text, config.resume)
    if (folder / "onnx" / MANIFEST).exists() and not (folder / _STAGES).exists():
        return load_run(folder, trust_code=True)  # it had finished

    parts = parser.instantiate(config)
    trainer_options = dict(vars(parts.trainer))
    own_loggers = trainer_options.pop("logger")
    if trainer_options["accelerator"] == "auto" and not torch.cuda.is_available():
        trainer_options["accelerator"] = "cpu"  # Apple's GPUs lack the float64 of the costs and the GEVD
    _check_trainer(trainer_options)
    hardware = hardware_from(config.hardware.as_dict())
    if isinstance(parts.method, Detection):
        require(not config.get("model.denoiser"), "Detectors take no model.denoiser. Leave it out.")
        return _detector_run(parts, hardware, folder, config_text, own_loggers)
    parts.data.setup()
    candidates = parts.nodes.on(parts.data.layout, parts.budget)
    problem = Problem(parts.data, candidates, model_from(config_text), parts.budget, hardware)
    parts.method.check(problem)

    with (
        _started(folder, config_text),
        _loggers(folder, config.logger, own_loggers, yaml.safe_load(config_text)) as loggers,
    ):
        history = History(loggers)
        stages = Stages(parts.data, hardware, trainer_options, history, folder / _STAGES, config.seed)
        network = parts.method.train(problem, stages)
        save_checkpoint(folder, network, parts.data.protocol)
        results = evaluate(network, stages)
        history.log(results.metrics, len(history.rows))

    facts = {"format_version": FORMAT_VERSION, "simulated": parts.data.simulated}
    metrics = facts | {"nodes": [node.name for node in network.nodes]} | results.metrics
    save_metrics(folder, metrics)
    write_report(folder / "report.html", folder.resolve().name, results)
    sample = next(iter(parts.data.loader("val", network.channels))).windows
    for _ in track([folder], "export"):
        export_onnx(network, parts.data.protocol, folder / "onnx", sample)
    shutil.rmtree(folder / _STAGES, ignore_errors=True)
    return Run(folder, network, parts.data.protocol, metrics)


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


@contextmanager
def _started(folder: Path, config_text: str) -> Iterator[None]:
    """Make the run folder. Bad input met before any result removes it, so the corrected command can run."""
    is_new = not (folder / CONFIG).exists()
    write_text(folder / CONFIG, config_text)
    try:
        yield
    except InputError:
        if is_new and not (folder / _STAGES).exists() and not (folder / CHECKPOINT).exists():
            (folder / CONFIG).unlink()
            for logs in ("logs", "wandb"):
                shutil.rmtree(folder / logs, ignore_errors=True)
        raise


def _new_folder() -> Path:
    stamp = f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{os.getpid()}"
    names = (Path("runs", f"{stamp}_{index}" if index else stamp) for index in count())
    return next(name for name in names if not name.exists())


def _detector_run(parts: Any, hardware: Hardware, folder: Path, config_text: str, own_loggers: Any) -> Run:
    data = parts.data
    detector, protocol, results = train_detector(
        parts.method, data, parts.nodes, parts.budget, hardware, parts.seed
    )
    write_text(folder / CONFIG, config_text)
    with _loggers(folder, parts.logger, own_loggers, yaml.safe_load(config_text)) as loggers:
        History(loggers).log({name: x for name, x in results.metrics.items() if x is not None}, 0)
    save_checkpoint(folder, detector, protocol)
    facts = {"format_version": FORMAT_VERSION, "simulated": data.simulated, "detects": parts.method.noun}
    metrics = facts | {"nodes": [node.name for node in detector.nodes]} | results.metrics
    save_metrics(folder, metrics)
    write_detection_report(folder / "report.html", folder.resolve().name, results)
    for _ in track([folder], "export"):
        export_onnx(detector, protocol, folder / "onnx", sample_blocks(detector, data))
    return Run(folder, detector, protocol, metrics)


def _check_folder(folder: Path, config_text: str, resume: bool) -> None:
    if not folder.exists() or (
        folder.is_dir() and all(x.name.startswith(".partial") for x in folder.iterdir())
    ):
        return
    require(
        resume, f"{folder} already exists. Choose another --out, delete it, or go on with it by --resume."
    )
    require((folder / CONFIG).is_file(), f"{folder} is not a run folder, so it cannot be resumed.")
    stored, asked = (
        _flat(yaml.safe_load(text)) for text in ((folder / CONFIG).read_text("utf-8"), config_text)
    )
    changed = [key for key in stored if stored[key] != asked.get(key)]
    require(
        not changed,
        f"{folder} was started with another {', '.join(changed[:5])}. "
        "Resume with only --out, or start a new run.",
    )


def _flat(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, dict):
            flat |= _flat(value, prefix if key == "init_args" else f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat


def _check_trainer(options: dict[str, Any]) -> None:
    try:
        with quiet_lightning():
            trainer = Trainer(**deepcopy(options), logger=False)
    except (MisconfigurationException, ValueError) as error:
        raise InputError(f"The trainer options cannot work here: {error}") from error
    require(trainer.world_size == 1, "Training runs on one device. Set trainer.devices to 1.")
    require(
        trainer.precision in ("32-true", "16-mixed", "bf16-mixed"),
        "Networks keep float32 weights. Set trainer.precision to 32, 16-mixed or bf16-mixed.",
    )


@contextmanager
def _loggers(folder: Path, choice: str, own: Any, config: dict[str, Any]) -> Iterator[list[Logger]]:
    shutil.rmtree(folder / "logs", ignore_errors=True)  # a resumed run logs its earlier stages again
    loggers: list[Logger] = [CSVLogger(folder, name="logs", version="")]
    loggers += [own] if isinstance(own, Logger) else own if isinstance(own, list) else []
    if choice == "wandb":
        project = os.environ.get("WANDB_PROJECT", "wesn")
        loggers.append(WandbLogger(name=folder.resolve().name, save_dir=folder, project=project))
    status = "failed"
    try:
        for logger in loggers[1:]:
            _start(logger, _flat(config))
        yield loggers
        status = "success"
    finally:
        for logger in loggers:
            logger.finalize(status)
        if any(isinstance(logger, WandbLogger) for logger in loggers):
            import wandb

            wandb.finish(exit_code=int(status == "failed"))  # or the next run in this process joins this one


def _start(logger: Logger, config: dict[str, Any]) -> None:
    try:
        logger.log_hyperparams(config)
    except Exception as error:
        if not type(error).__module__.startswith("wandb"):
            raise
        raise InputError(
            f"Weights & Biases did not start: {error}\nRun `wandb login` or set WANDB_MODE=offline."
        ) from error
