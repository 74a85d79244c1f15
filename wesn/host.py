"""Changes to the calling program's state that hold only for a while."""

import ctypes
import gc
import os
import platform
import random
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h


@contextmanager
def environment(values: Mapping[str, str | None]) -> Iterator[None]:
    """Set ``values``, where None removes a variable, and afterwards put back what they replaced."""
    before = {name: os.environ.get(name) for name in values}
    _set(values)
    try:
        yield
    finally:
        _set(before)


def _set(values: Mapping[str, str | None]) -> None:
    for name, value in values.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


@contextmanager
def importing_from(folder: Path) -> Iterator[None]:
    """Let the user's own files in ``folder`` be imported, as a ``class_path`` needs."""
    folder = folder.absolute()
    is_new = str(folder) not in sys.path
    sys.path += [str(folder)] * is_new
    try:
        yield
    finally:
        if is_new and str(folder) in sys.path:
            sys.path.remove(str(folder))


@contextmanager
def borrowing_torch() -> Iterator[None]:
    """Put back what a training sets: the random state, torch's switches, and its imports' warning filters."""
    import torch

    cudnn = torch.backends.cudnn
    switches = (
        torch.are_deterministic_algorithms_enabled(),
        torch.is_deterministic_algorithms_warn_only_enabled(),
    )
    search = cudnn.benchmark, cudnn.deterministic
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        with torch.random.fork_rng(range(torch.cuda.device_count())), warnings.catch_warnings():
            yield
    finally:
        if torch.are_deterministic_algorithms_enabled() != switches[0]:
            torch.use_deterministic_algorithms(switches[0], warn_only=switches[1])
        cudnn.benchmark, cudnn.deterministic = search
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def without_collecting() -> Iterator[None]:
    """Around large imports, which make no garbage. Searching for some takes a seventh of their time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def tune_for_training() -> None:
    """Settings that last as long as the process, so only the command line makes them.

    The collector stops searching the imported modules for garbage, and glibc reuses large blocks, where it
    would map and clear new pages at every step.
    """
    gc.freeze()
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 2**25)
        mallopt(_M_TRIM_THRESHOLD, 2**28)
