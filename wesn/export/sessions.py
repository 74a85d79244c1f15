"""Opening graphs in ONNX Runtime."""

import onnxruntime

BATCH = "batch"  # the name of every graph's free first axis
_FATAL_ONLY = 4


def open_session(model: bytes, batch_size: int | None = None) -> onnxruntime.InferenceSession:
    """A session for any batch, or a faster one for ``batch_size`` alone."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # the graphs are too small to share out
    options.log_severity_level = _FATAL_ONLY  # errors arrive as exceptions
    if batch_size:
        options.add_free_dimension_override_by_name(BATCH, batch_size)
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
