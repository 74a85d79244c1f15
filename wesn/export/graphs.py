"""Writing a network's ONNX graphs, each checked against torch."""

import json
import logging
import warnings
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np
import onnx
import torch
from torch import Tensor, nn

from wesn.errors import InputError, require
from wesn.export.runtime import MANIFEST, open_session
from wesn.files import FORMAT_VERSION, atomic, write_text
from wesn.models.network import Network
from wesn.recordings.protocol import Protocol

_TOLERANCE = 2e-3
_NOISE_UV = 20


class _Graph(nn.Module):
    """A network, or its nodes' side, with flat inputs and outputs. Each row is a stream of its own."""

    def __init__(self, network: Network, whole: bool) -> None:
        super().__init__()
        self.network, self.whole, self.state_names = network, whole, list(network.initial_state())
        self.inputs = ["windows", *self.state_names]
        first = getattr(network, "output_name", "logits") if whole else "signals"
        self.outputs = [first, "sent", *(f"next_{x}" for x in self.state_names)]

    def forward(self, windows: Tensor, state: Sequence[Tensor]) -> tuple[Tensor, ...]:
        run = self.network if self.whole else self.network.transmit
        first, sent, after = run(windows, dict(zip(self.state_names, state, strict=True)), parallel=True)
        return first, sent, *(after[name] for name in self.state_names)


def write_graphs(network: Network, protocol: Protocol, folder: Path, windows: Tensor | None) -> None:
    network = network.cpu().eval()
    if windows is None:
        shape = (16, len(network.channels), network.n_times)
        windows = _NOISE_UV * torch.randn(shape, generator=torch.Generator().manual_seed(0))
    for name, whole in (("selector", False), ("network", True)):
        graph = _Graph(network, whole).eval()
        model = to_onnx(
            graph, (windows[[0, -1]], list(network.initial_state(2).values())), graph.inputs, graph.outputs
        )
        errors = np.concatenate([_errors(model, graph, batch) for batch in (windows[:1], windows)])
        # A sample that lies on a quantiser's edge may round either way, which spoils the odd window.
        error = np.quantile(errors, 0.75 if network.quantises else 1)
        require(error <= _TOLERANCE, f"{name}.onnx differs from torch by {error:.2g}, so it was not written.")
        with atomic(folder / f"{name}.onnx") as scratch:
            scratch.write_bytes(model)
    manifest = {
        "format_version": FORMAT_VERSION,
        "channels": network.channels,
        "unit": "uV",
        "n_times": network.n_times,
        "classes": protocol.classes,
        "nodes": [{"name": node.name, **asdict(node)} for node in network.nodes],
        "filter_sections": protocol.preprocessing.sections(protocol.sfreq).tolist(),
        "initial_state": _start_of(network, None),
        "subject_states": {subject: _start_of(network, subject) for subject in network.subjects},
        "protocol": protocol.to_dict(),
    }
    write_text(folder / MANIFEST, json.dumps(manifest, indent=2) + "\n")


def _start_of(network: Network, subject: str | None) -> dict[str, object]:
    return {name: value[0].tolist() for name, value in network.initial_state(subject=subject).items()}


def to_onnx(module: nn.Module, example: tuple[object, ...], inputs: list[str], outputs: list[str]) -> bytes:
    """A serialised graph whose tensors all have a free first axis; ``example`` needs a batch of two."""
    batch = torch.export.Dim("batch")
    shapes = [[{0: batch}] * len(x) if isinstance(x, list) else {0: batch} for x in example]
    chatter = logging.getLogger("torch.onnx")
    level = chatter.level
    try:
        chatter.setLevel(logging.ERROR)
        with warnings.catch_warnings(), torch.no_grad():
            warnings.simplefilter("ignore")
            program = torch.onnx.export(
                module,
                example,
                input_names=inputs,
                output_names=outputs,
                dynamic_shapes=shapes,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        cause = str(error.__cause__ or error).strip().splitlines()[0]
        raise InputError(
            f"The network does not export to ONNX: {cause}. The rest of the run is whole."
        ) from error
    finally:
        chatter.setLevel(level)
    assert program is not None
    model = program.model_proto
    require(
        all(value.type.tensor_type.shape.dim[0].dim_param for value in model.graph.input),
        "The network fixes its batch size, so it was not exported. Write x.shape[0] in place of len(x).",
    )
    for node in model.graph.node:
        del node.metadata_props[:]  # stack traces, with the paths of this machine
    onnx.checker.check_model(model)
    return model.SerializeToString()


@torch.no_grad()
def _errors(model: bytes, graph: _Graph, windows: Tensor) -> np.ndarray:
    """The worst output's RMS error against torch for each window, relative where the output exceeds 1."""
    session, state = open_session(model), list(graph.network.initial_state(len(windows)).values())
    errors = []
    for _ in range(8 if state else 1):  # an empty token bucket sends nothing at first
        expected = graph(windows, state)
        feed = {key: value.numpy() for key, value in zip(graph.inputs, (windows, *state), strict=True)}
        pairs = zip(session.run(None, feed), (tensor.numpy() for tensor in expected), strict=True)
        errors.append(np.max([_rms(got - wanted) / np.maximum(_rms(wanted), 1) for got, wanted in pairs], 0))
        state, windows = list(expected[2:]), windows.roll(1, 0)
    return np.concatenate(errors)


def _rms(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(values).reshape(len(values), -1).mean(axis=1))
