"""One run, from its config to its folder."""

import json
import shutil
from collections.abc import Mapping, Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any

import torch
import yaml
from lightning import Trainer
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from wesn.errors import InputError, require
from wesn.experiments.config import dump, make_parser, model_from, parse
from wesn.experiments.detectors.training import sample_blocks, train_detector
from wesn.experiments.history import History
from wesn.experiments.loggers import open_loggers
from wesn.experiments.methods.base import Problem
from wesn.experiments.methods.detectors import Detection
from wesn.experiments.results import evaluate
from wesn.experiments.run_folder import (
    CONFIG,
    STAGES,
    Run,
    load_run,
    save_checkpoint,
    save_metrics,
)
from wesn.experiments.stages import Stages, quiet_lightning
from wesn.experiments.starting import check_folder, new_folder, started
from wesn.export import export_onnx
from wesn.export.runtime import MANIFEST
from wesn.files import FORMAT_VERSION, write_text
from wesn.models.network import Network
from wesn.network import Hardware
from wesn.options import hardware_from
from wesn.progress import track
from wesn.reports.detection_report import write_detection_report
from wesn.reports.run_report import write_report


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
    folder = Path(config.out).expanduser() if config.out else new_folder()
    check_folder(folder, config_text, config.resume)
    if (folder / "onnx" / MANIFEST).exists() and not (folder / STAGES).exists():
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
        started(folder, config_text),
        open_loggers(folder, config.logger, own_loggers, yaml.safe_load(config_text)) as loggers,
    ):
        history = History(loggers)
        stages = Stages(parts.data, hardware, trainer_options, history, folder / STAGES, config.seed)
        network = parts.method.train(problem, stages)
        save_checkpoint(folder, network, parts.data.protocol)
        results = evaluate(network, stages)
        history.log(results.metrics, len(history.rows))

    metrics = _store_metrics(folder, network, results.metrics, simulated=parts.data.simulated)
    write_report(folder / "report.html", folder.resolve().name, results)
    sample = next(iter(parts.data.loader("val", network.channels))).windows
    for _ in track([folder], "export"):
        export_onnx(network, parts.data.protocol, folder / "onnx", sample)
    shutil.rmtree(folder / STAGES, ignore_errors=True)
    return Run(folder, network, parts.data.protocol, metrics)


def _store_metrics(folder: Path, network: Network, scores: Mapping[str, Any], **facts: Any) -> dict[str, Any]:
    metrics = {
        "format_version": FORMAT_VERSION,
        **facts,
        "nodes": [node.name for node in network.nodes],
        **scores,
    }
    save_metrics(folder, metrics)
    return metrics


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _detector_run(parts: Any, hardware: Hardware, folder: Path, config_text: str, own_loggers: Any) -> Run:
    data = parts.data
    detector, protocol, results = train_detector(
        parts.method, data, parts.nodes, parts.budget, hardware, parts.seed
    )
    write_text(folder / CONFIG, config_text)
    with open_loggers(folder, parts.logger, own_loggers, yaml.safe_load(config_text)) as loggers:
        History(loggers).log({name: x for name, x in results.metrics.items() if x is not None}, 0)
    save_checkpoint(folder, detector, protocol)
    metrics = _store_metrics(
        folder, detector, results.metrics, simulated=data.simulated, detects=parts.method.noun
    )
    write_detection_report(folder / "report.html", folder.resolve().name, results)
    for _ in track([folder], "export"):
        export_onnx(detector, protocol, folder / "onnx", sample_blocks(detector, data))
    return Run(folder, detector, protocol, metrics)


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
