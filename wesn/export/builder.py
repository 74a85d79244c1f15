"""An ONNX graph under construction, whose values stand for torch tensors."""

from typing import Any

import numpy as np
import onnx
import torch
from onnx import helper, numpy_helper
from torch import Tensor

from wesn.export.sessions import BATCH

OPSET, IR_VERSION = 18, 8  # the oldest format that has these operators


def onnx_type(dtype: torch.dtype) -> int:
    return helper.np_dtype_to_tensor_dtype(torch.empty(0, dtype=dtype).numpy().dtype)


class Graph:
    """Operations in the order in which they were added. The first axis of inputs and outputs is free."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.nodes: list[onnx.NodeProto] = []
        self.constants: dict[str, onnx.TensorProto] = {}
        self.inputs: list[str] = []
        self.outputs: list[str] = []
        self.examples: dict[str, Tensor] = {}
        self.reshaped_from: dict[str, str] = {}
        self._names: dict[int, tuple[str, Tensor]] = {}  # by id, which is not reused while the tensor is held

    def knows(self, value: object) -> bool:
        return id(value) in self._names

    def bind(self, tensor: Tensor, name: str) -> Tensor:
        """From now on, the value ``name`` stands for ``tensor``."""
        self._names[id(tensor)] = name, tensor
        self.examples.setdefault(name, tensor)
        return tensor

    def input(self, name: str, example: Tensor) -> Tensor:
        self.inputs.append(name)
        return self.bind(example, name)

    def output(self, name: str, tensor: Tensor) -> None:
        old = self.value(tensor)
        if old in (*self.inputs, *self.outputs, *self.constants):
            self.nodes.append(helper.make_node("Identity", [old], [name]))
        else:  # renaming saves a copy, which ONNX Runtime keeps wherever the value has another use
            for node in self.nodes:
                for names in (node.input, node.output):
                    if old in names:
                        names[:] = [name if x == old else x for x in names]
            self._names = {key: (name if x == old else x, value) for key, (x, value) in self._names.items()}
            self.reshaped_from.clear()
        self.outputs.append(name)
        self.examples[name] = tensor

    def value(self, x: Any, dtype: torch.dtype | None = None) -> str:
        """The name of ``x`` as ``dtype``. What does not depend on the inputs becomes a constant."""
        if self.knows(x):
            name = self._names[id(x)][0]
            return name if dtype in (None, x.dtype) else self.add("Cast", name, to=onnx_type(dtype))
        return self.constant(torch.as_tensor(x, dtype=dtype).detach().numpy())

    def constant(self, array: np.ndarray) -> str:
        name = f"constant_{len(self.constants)}"
        self.constants[name] = numpy_helper.from_array(array, name)
        return name

    def integers(self, *values: int) -> str:
        return self.constant(np.array(values, np.int64))

    def add(self, operator: str, *inputs: str, **attributes: Any) -> str:
        """Append one operation, and return the name of its result."""
        name = f"{operator.lower()}_{len(self.nodes)}"
        # ONNX Runtime 1.20 names a fused operation after its parts, and refuses two of the same name.
        self.nodes.append(helper.make_node(operator, inputs, [name], name, **attributes))
        return name

    def inline(self, model: bytes, x: Tensor) -> str:
        """Append a graph of one input and one output, applied to ``x``."""
        part = onnx.compose.add_prefix_graph(onnx.load_from_string(model).graph, f"part_{len(self.nodes)}/")
        self.constants |= {tensor.name: tensor for tensor in part.initializer}
        self.nodes += [helper.make_node("Identity", [self.value(x)], [part.input[0].name]), *part.node]
        return part.output[0].name

    def needed(self) -> set[str]:
        """The values on which an output depends."""
        names = set(self.outputs)
        for node in reversed(self.nodes):
            if names.intersection(node.output):
                names.update(node.input)
        return names - {""}

    def model(self, described: tuple[str, ...] = ()) -> onnx.ModelProto:
        """The graph without what no output needs. ``described`` are inner values that get a type."""
        needed = self.needed()
        graph = helper.make_graph(
            [node for node in self.nodes if needed.intersection(node.output)],
            self.name,
            [self._described(name) for name in self.inputs],
            [self._described(name) for name in self.outputs],
            [tensor for name, tensor in self.constants.items() if name in needed],
            value_info=[self._described(name) for name in described],
        )
        opsets = [helper.make_opsetid("", OPSET)]
        model = helper.make_model(graph, opset_imports=opsets, ir_version=IR_VERSION, producer_name="wesn")
        onnx.checker.check_model(model)
        return model

    def _described(self, name: str) -> onnx.ValueInfoProto:
        example = self.examples[name]
        return helper.make_tensor_value_info(name, onnx_type(example.dtype), [BATCH, *example.shape[1:]])
