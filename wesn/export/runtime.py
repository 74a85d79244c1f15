"""Running an exported network in ONNX Runtime, without torch."""

import json
import logging
from pathlib import Path

import numpy as np

from wesn.errors import InputError
from wesn.export.relay import Passed, Relay
from wesn.export.sessions import open_session
from wesn.files import check_format
from wesn.network import Node
from wesn.recordings.scanning import stored_protocol

__all__ = ["ExportedNetwork"]

log = logging.getLogger(__name__)

MANIFEST = "manifest.json"
FROZEN = (
    "The run adapts its filters to each recording, and %s does not: it keeps the trained filters. "
    "Its results and traffic can differ from the run's; predict from the run folder to adapt."
)


class _WholeGraph:
    """``network.onnx`` behind the interface of :class:`Relay`, for an export without node graphs."""

    def __init__(self, manifest: dict, model: bytes) -> None:
        self.manifest, self.session = manifest, open_session(model)

    def start(self, subject: str | None = None) -> None:
        start = self.manifest["subject_states"].get(subject, self.manifest["initial_state"])
        self.state = {name: np.array([value], dtype=np.float32) for name, value in start.items()}

    def __call__(self, window: np.ndarray) -> np.ndarray:
        first, _, *state = self.session.run(None, {"windows": window[None], **self.state})
        self.state = dict(zip(self.state, state, strict=True))
        return first[0]


class ExportedNetwork:
    """Runs a run's exported graphs node by node in ONNX Runtime, without torch.

    Call :meth:`start` for each subject, and then call the object on that subject's windows in time order.
    ``channels`` names the rows of a window, and ``manifest`` holds ``manifest.json``.

    Args:
        folder: A run's ``onnx/`` folder.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder = Path(folder)
        try:
            self.manifest = manifest = json.loads((folder / MANIFEST).read_text("utf-8"))
            check_format(manifest["format_version"], folder / MANIFEST)
            self.channels, self.protocol = manifest["channels"], stored_protocol(manifest["protocol"])
            self.nodes = [Node(tuple(node["channels"]), node["reference"]) for node in manifest["nodes"]]
            self.subjects = list(manifest["subject_states"])
            files = [device["graph"] for device in manifest.get("devices", ())]
            self._stream = (
                Relay(manifest, {name: (folder / Path(name).name).read_bytes() for name in files})
                if files
                else _WholeGraph(manifest, (folder / "network.onnx").read_bytes())
            )
            self._stream.start()
        except InputError:
            raise
        except Exception as error:  # ONNX Runtime's errors share no base class
            raise InputError(f"{folder} is damaged ({error}). Write it again with `wesn export`.") from error

    def note_limits(self) -> None:
        """Log how this export's results can fall short of its run's."""
        if self.manifest.get("run_adapts"):
            log.warning(FROZEN, self.folder)
        if "run_adapts" not in self.manifest:  # from a release before node graphs
            log.warning(
                "%s was exported without node graphs, so it runs as one graph that counts no bits and, like "
                "any export, does not adapt. `wesn export` adds them.",
                self.folder,
            )
        elif not isinstance(self._stream, Relay):
            log.warning("%s has no node graphs, so it runs as one graph and counts no bits.", self.folder)

    def start(self, subject: str) -> None:
        """Begin a new stream, by resetting the state of every device.

        Args:
            subject: Whose stream it is. A subject who was not in the training data gets the shared state.
        """
        self._stream.start(subject)

    def __call__(self, windows: np.ndarray) -> np.ndarray:
        """Pass the next windows of the stream through the network.

        Args:
            windows: Filtered EEG in microvolts, shape (n_windows, channels, time).

        Returns:
            A decoder's logits, shape (n_windows, classes), or a detector's traces.
        """
        return np.array([self._stream(window) for window in windows])

    def passed(self) -> Passed | None:
        """The messages of all windows so far; None for an export without node graphs."""
        window_s = self.protocol.n_times / self.protocol.sfreq
        return self._stream.passed(window_s) if isinstance(self._stream, Relay) else None
