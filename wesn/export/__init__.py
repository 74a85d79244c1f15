"""Trained networks as files that run without PyTorch."""

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch import Tensor

    from wesn.models.network import Network
    from wesn.recordings.protocol import Protocol

__all__ = ["export_onnx"]


def export_onnx(
    network: "Network", protocol: "Protocol", folder: Path, windows: "Tensor | None" = None
) -> None:
    """Write ``selector.onnx``, ``network.onnx`` and ``manifest.json``.

    Each graph is first checked against torch in ONNX Runtime, on ``windows`` or else on noise.
    """
    from wesn.export.graphs import write_graphs  # reading an export back must not import torch

    write_graphs(network, protocol, Path(folder), windows)
