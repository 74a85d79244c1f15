"""Running an exported network in ONNX Runtime, without torch."""

import json
from pathlib import Path

import numpy as np
import onnxruntime

from wesn.errors import InputError
from wesn.files import check_format
from wesn.network import Node
from wesn.recordings.scanning import stored_protocol

MANIFEST = "manifest.json"


def open_session(model: bytes) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # the graphs are too small to share out
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


class ExportedNetwork:
    """An ``onnx/`` folder. Call :meth:`start` for each subject, then pass that subject's windows in order."""

    def __init__(self, folder: Path) -> None:
        try:
            self.manifest = json.loads((folder / MANIFEST).read_text("utf-8"))
            check_format(self.manifest["format_version"], folder / MANIFEST)
            self.channels, self.protocol = (
                self.manifest["channels"],
                stored_protocol(self.manifest["protocol"]),
            )
            self.nodes = [Node(tuple(node["channels"]), node["reference"]) for node in self.manifest["nodes"]]
            self.subjects = list(self.manifest["subject_states"])
            self.session = open_session((folder / "network.onnx").read_bytes())
        except InputError:
            raise
        except Exception as error:  # ONNX Runtime's errors share no base class
            raise InputError(f"{folder} is damaged ({error}). Write it again with `wesn export`.") from error

    def start(self, subject: str) -> None:
        start = self.manifest["subject_states"].get(subject, self.manifest["initial_state"])
        self.state = {name: np.array([value], dtype=np.float32) for name, value in start.items()}

    def __call__(self, windows: np.ndarray) -> np.ndarray:
        logits = []
        for window in windows:
            first, _, *state = self.session.run(None, {"windows": window[None], **self.state})
            self.state = dict(zip(self.state, state, strict=True))
            logits.append(first[0])
        return np.array(logits)
