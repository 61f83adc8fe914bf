"""Calls under the transforms of `torch.func`, and under forward-mode differentiation.

A transform wraps each tensor, and neither compiled code nor NumPy can read a wrapper. So a call steps out of the
transforms. It runs on plain *stand-ins* for the wrappers, and ordinary autograd records its graph. Its results
step back in as the outputs of one autograd function, whose gradient is a backward pass through that graph. Nothing
inside a call, hand-written adjoints included, needs to know of the transforms.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode

from torchffbs.base.torch_internals import active_transforms, is_mapped, layers, may_have_tangents, transforms_suspended
from torchffbs.errors import InputError

NO_SECOND_DERIVATIVES = "Second derivatives are not available; leave create_graph=True out, and do not nest gradients."
_NO_FORWARD_MODE = (
    "Forward-mode derivatives (jvp, jacfwd, hessian, dual tensors) are not available; "
    "use backward(), or torch.func.grad, vjp or jacrev."
)
_NO_VMAP = (
    "vmap cannot map over torchffbs; use its batch axes instead. Give y the shape (*batch, T, n), or a parameter "
    "leading axes, and ask sample() for many draws at once."
)


def is_transformed() -> bool:
    """Whether a transform or forward-mode differentiation is in force."""
    return bool(active_transforms()) or may_have_tangents()


def call_outside_transforms(call: Callable[[], Any]) -> Any:
    """The result of `call()`, with gradients for the transforms in force."""
    transforms = active_transforms()
    if "Jvp" in transforms:
        raise InputError(_NO_FORWARD_MODE)
    if "Functionalize" in transforms:
        raise InputError("torch.func.functionalize cannot follow torchffbs; call torchffbs outside it.")
    with transforms_suspended(), _StandIns(under_vmap="Vmap" in transforms):
        result = call()
    if not transforms:
        return result
    return _step_back_in(result)


def _step_back_in(result: Any) -> Any:
    """A call's result, with each plain tensor replaced by one that the transforms in force can differentiate."""
    differentiable = [tensor for tensor in _visible_tensors(result) if tensor.requires_grad]
    graph = _Graph(differentiable, _leaves_of(differentiable))
    sources = [getattr(leaf, "_stands_for", leaf) for leaf in graph.leaves]
    tracked = _Outputs.apply(graph, *sources) if sources else ()
    tracked_by_id = {id(plain): output for plain, output in zip(graph.outputs, tracked, strict=True)}

    def replacement(tensor: Tensor) -> Tensor:
        if tensor.requires_grad:
            return tracked_by_id[id(tensor)]
        return tensor.clone()  # a transform lets its function write only to tensors that were made under it

    return _map_visible(replacement, result)


class _StandIns(TorchFunctionMode):
    """A mode that swaps each wrapped tensor for its plain stand-in.

    It does so as an operator meets the tensor, and so finds those in users' modules and closures too.
    """

    def __init__(self, under_vmap: bool) -> None:
        super().__init__()
        self._under_vmap = under_vmap
        self._stand_ins: dict[int, Tensor] = {}  # by the id of the wrapper

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self._under_vmap and function in (torch.rand, torch.randn):  # each entry would get the same draws
            raise InputError(_NO_VMAP)
        plain_args = self._swapped(args)
        plain_kwargs = {name: self._swapped(value) for name, value in (kwargs or {}).items()}
        return function(*plain_args, **plain_kwargs)

    def _swapped(self, value: Any) -> Any:
        """An operator's argument, with stand-ins for the wrapped tensors in it."""
        if isinstance(value, list):
            return list(map(self._swapped, value))
        if isinstance(value, tuple) and not isinstance(value, torch.Size):
            return tuple(map(self._swapped, value))
        return self._plain(value) if isinstance(value, Tensor) else value

    def _plain(self, tensor: Tensor) -> Tensor:
        """The stand-in for a wrapped tensor, which is the same at each use; a plain tensor stands for itself."""
        *wrappers, plain = layers(tensor)
        if plain.layout == torch.strided and forward_ad.unpack_dual(plain).tangent is not None:
            raise InputError(_NO_FORWARD_MODE)
        if not wrappers:
            return plain
        if is_mapped(tensor):
            raise InputError(_NO_VMAP)
        if id(tensor) not in self._stand_ins:
            requires_grad = any(layer.requires_grad for layer in (*wrappers, plain))
            stand_in = plain.detach().requires_grad_(requires_grad)
            stand_in._stands_for = tensor  # type: ignore[attr-defined]
            self._stand_ins[id(tensor)] = stand_in
        return self._stand_ins[id(tensor)]


def _visible_tensors(result: Any) -> list[Tensor]:
    """The plain tensors of a result that `_map_visible` reaches, each once."""
    tensors: dict[int, Tensor] = {}

    def collect(tensor: Tensor) -> Tensor:
        tensors[id(tensor)] = tensor
        return tensor

    _map_visible(collect, result)
    return list(tensors.values())


def _map_visible(change: Callable[[Tensor], Tensor], value: Any) -> Any:
    """A result with its plain tensors changed: those in sequences, dataclasses and public attributes."""
    if isinstance(value, Tensor):
        is_wrapped = len(layers(value)) > 1
        return value if is_wrapped else change(value)
    if isinstance(value, list | tuple):
        rebuild = getattr(value, "_make", type(value))  # a NamedTuple takes an iterable only through `_make`
        return rebuild(_map_visible(change, entry) for entry in value)
    if not type(value).__module__.startswith("torchffbs."):
        return value
    attributes = getattr(value, "__dict__", {})
    visible = [name for name in attributes if dataclasses.is_dataclass(value) or not name.startswith("_")]
    if not visible:
        return value
    changed = {name: _map_visible(change, attributes[name]) for name in visible}
    duplicate = object.__new__(type(value))
    vars(duplicate).update(attributes, **changed)
    return duplicate


def _leaves_of(outputs: list[Tensor]) -> list[Tensor]:
    """The leaves of autograd's graph that these tensors depend on, each once.

    They are found by walking the graph, since a posterior's draws reach the stand-ins of an earlier call.
    """
    leaves = {id(output): output for output in outputs if output.is_leaf}
    waiting: list[Any] = [output.grad_fn for output in outputs]
    seen = {None}
    while waiting:
        node = waiting.pop()
        if node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
            if hasattr(node, "variable"):
                leaves[id(node.variable)] = node.variable
    return list(leaves.values())


class _Graph:
    """The autograd graph of a call: its results, and the leaves that they depend on."""

    def __init__(self, outputs: list[Tensor], leaves: list[Tensor]) -> None:
        self.outputs = outputs
        self.leaves = leaves

    def pull_back(self, cotangents: tuple[Tensor | None, ...]) -> tuple[Tensor, ...]:
        """The gradients of the leaves, from those of the outputs; `None` stands for an output that was not used."""
        outputs = []
        weights = []
        for output, cotangent in zip(self.outputs, cotangents, strict=True):
            if cotangent is not None:
                outputs.append(output)
                weights.append(cotangent)
        gradients = torch.autograd.grad(outputs, self.leaves, weights, retain_graph=True, allow_unused=True)
        return tuple(
            torch.zeros_like(leaf) if gradient is None else gradient
            for leaf, gradient in zip(self.leaves, gradients, strict=True)
        )


class _Outputs(torch.autograd.Function):
    """A graph's outputs, as a function of the tensors that its leaves stand for."""

    generate_vmap_rule = True  # never used, since `_StandIns` refuses mapped tensors, but vmap asks for one

    @staticmethod
    def forward(graph: _Graph, *sources: Tensor) -> tuple[Tensor, ...]:
        return tuple(output.detach().clone() for output in graph.outputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Any) -> None:
        ctx.graph, *sources = inputs
        ctx.save_for_backward(*sources)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        gradients = _Gradients.apply(ctx.graph, *cotangents, *ctx.saved_tensors)
        return None, *gradients


class _Gradients(torch.autograd.Function):
    """The backward pass of `_Outputs`, as an autograd function of its own.

    Its inputs are the cotangents and then the sources, which are there so that a second derivative comes here and
    fails.
    """

    @staticmethod
    def forward(graph: _Graph, *tensors: Tensor | None) -> tuple[Tensor, ...]:
        cotangents = tensors[: len(graph.outputs)]
        return graph.pull_back(cotangents)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> None:
        raise RuntimeError(NO_SECOND_DERIVATIVES)

    @staticmethod
    def jvp(ctx: Any, *_: Tensor) -> None:
        raise InputError(_NO_FORWARD_MODE)

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], *inputs: Any) -> tuple[tuple[Tensor, ...], int]:
        """One backward pass for each row of a Jacobian. The results are stacked along axis 0."""
        gradients_by_row = []
        for row in range(info.batch_size):
            row_inputs = [x if axis is None else x.select(axis, row) for x, axis in zip(inputs, axes, strict=True)]
            gradients_by_row.append(_Gradients.apply(*row_inputs))
        gradients_by_leaf = zip(*gradients_by_row, strict=True)
        return tuple(torch.stack(rows) for rows in gradients_by_leaf), 0
