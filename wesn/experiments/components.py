"""Modules named in a config: building them, and building them again from a checkpoint."""

import inspect
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from torch import nn

from wesn.errors import InputError, require, unknown

_TRUSTED = ("wesn.models.", "torch.nn.", "braindecode.models.")
_SPEC = "_wesn_spec"


@dataclass
class Component:
    """A module class and its arguments. Sizes such as ``n_chans`` are filled in where it takes them."""

    class_path: str
    init_args: dict[str, Any] = field(default_factory=dict)

    def build(self, **context: Any) -> Any:
        """The module, which remembers how it was built; see :func:`spec_of`."""
        cls = _import(self.class_path)
        parameters = inspect.signature(cls).parameters
        arguments = {name: value for name, value in context.items() if name in parameters} | self.init_args
        try:
            module = cls(**arguments)
        except InputError:
            raise
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"Cannot build {self.class_path}: {error}. Check its init_args.") from error
        stored = {name: spec_of(x) if isinstance(x, nn.Module) else x for name, x in arguments.items()}
        setattr(module, _SPEC, {"class_path": self.class_path, "init_args": stored})
        return module


@dataclass(frozen=True)
class Model:
    """The parts of a learned network, before the data has given them their sizes."""

    selector: Component | None
    scaler: Component | None
    scorer: Component
    gate: Component | None
    dsf: Component | None
    decoder: Component


def spec_of(module: nn.Module) -> dict[str, Any]:
    """The class and arguments that :meth:`Component.build` made a module from, its parts' included."""
    return getattr(module, _SPEC)


def rebuild(spec: dict[str, Any], trust_code: bool = False) -> Any:
    """The module that a stored spec describes. Importing runs code, so only known packages are allowed."""
    path = spec["class_path"]
    require(
        trust_code or path.startswith(_TRUSTED),
        f"This run needs {path}, and importing that runs its code. If you trust it, pass --trust_code.",
    )
    arguments = {
        name: rebuild(value, trust_code) if isinstance(value, dict) and "class_path" in value else value
        for name, value in spec["init_args"].items()
    }
    return Component(path, arguments).build()


def _import(class_path: str) -> type[nn.Module]:
    module_name, _, class_name = class_path.rpartition(".")
    try:
        module = import_module(module_name)
    except (ImportError, ValueError, OSError) as error:
        remedy = "Give an importable package.module.Class; for your own file, set PYTHONPATH to its folder."
        if module_name.startswith("braindecode"):
            remedy = "braindecode imports torchaudio, whose build must match torch's; install both from PyPI."
        raise InputError(f"Cannot import {class_path}: {error}. {remedy}") from error
    if not hasattr(module, class_name):
        raise unknown(f"class in {module_name}", class_name, getattr(module, "__all__", dir(module)))
    cls = getattr(module, class_name)
    require(isinstance(cls, type) and issubclass(cls, nn.Module), f"{class_path} is not an nn.Module class.")
    return cls
