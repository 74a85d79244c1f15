"""Whole runs: training one from a config, opening it again, and predicting with it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from wesn.experiments.comparing import compare, draw_frontier
    from wesn.experiments.denoising import denoise
    from wesn.experiments.prediction import predict
    from wesn.experiments.run_folder import load_run
    from wesn.experiments.sweeps.running import sweep
    from wesn.experiments.training import train

__all__ = ["compare", "denoise", "draw_frontier", "load_run", "predict", "sweep", "train"]

_HOMES = {
    "compare": "comparing",
    "draw_frontier": "comparing",
    "denoise": "denoising",
    "load_run": "run_folder",
    "predict": "prediction",
    "sweep": "sweeps.running",
    "train": "training",
}


def __getattr__(name: str) -> Any:
    # Loaded on use, because predicting from ONNX graphs must not import torch.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
