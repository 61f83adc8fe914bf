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
    kinds = active_transforms()
    if "Jvp" in kinds:
        raise InputError(_NO_FORWARD_MODE)
    if "Functionalize" in kinds:
        raise InputError("torch.func.functionalize cannot follow torchffbs; call torchffbs outside it.")
    with transforms_suspended(), _StandIns("Vmap" in kinds):
        result = call()
    if not kinds:
        return result
    tensors: dict[int, Tensor] = {}
    _map_visible(lambda tensor: tensors.setdefault(id(tensor), tensor), result)
    graph = _Graph([tensor for tensor in tensors.values() if tensor.requires_grad])
    sources = [getattr(leaf, "_stands_for", leaf) for leaf in graph.leaves]
    outputs = dict(zip(map(id, graph.outputs), _Outputs.apply(graph, *sources) if sources else (), strict=True))
    # A transform lets its function write only to tensors that were made under it, hence the copy.
    return _map_visible(lambda tensor: outputs[id(tensor)] if tensor.requires_grad else tensor.clone(), result)


class _StandIns(TorchFunctionMode):
    """Swaps each wrapper as an operator meets it, and so finds those in users' modules and closures too."""

    def __init__(self, under_vmap: bool) -> None:
        super().__init__()
        self._under_vmap = under_vmap
        self._made: dict[int, Tensor] = {}

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self._under_vmap and function in (torch.rand, torch.randn):  # each entry would get the same draws
            raise InputError(_NO_VMAP)
        return function(*self._swapped(args), **{name: self._swapped(x) for name, x in (kwargs or {}).items()})

    def _swapped(self, value: Any) -> Any:
        if isinstance(value, list | tuple) and not isinstance(value, torch.Size):
            return (list if isinstance(value, list) else tuple)(map(self._swapped, value))
        return self._plain(value) if isinstance(value, Tensor) else value

    def _plain(self, tensor: Tensor) -> Tensor:
        *wrappers, plain = layers(tensor)
        if plain.layout == torch.strided and forward_ad.unpack_dual(plain).tangent is not None:
            raise InputError(_NO_FORWARD_MODE)
        if not wrappers:
            return plain
        if is_mapped(tensor):
            raise InputError(_NO_VMAP)
        if id(tensor) not in self._made:
            stand_in = plain.detach().requires_grad_(any(layer.requires_grad for layer in (*wrappers, plain)))
            stand_in._stands_for = tensor  # type: ignore[attr-defined]
            self._made[id(tensor)] = stand_in
        return self._made[id(tensor)]


def _map_visible(change: Callable[[Tensor], Tensor], value: Any) -> Any:
    """A result with its plain tensors changed: those in sequences, dataclasses and public attributes."""
    if isinstance(value, Tensor):
        return value if len(layers(value)) > 1 else change(value)
    if isinstance(value, list | tuple):
        return getattr(value, "_make", type(value))(_map_visible(change, entry) for entry in value)
    if not type(value).__module__.startswith("torchffbs."):
        return value
    held = getattr(value, "__dict__", {})
    visible = [name for name in held if dataclasses.is_dataclass(value) or not name.startswith("_")]
    if not visible:
        return value
    twin = object.__new__(type(value))
    vars(twin).update(held, **{name: _map_visible(change, held[name]) for name in visible})
    return twin


class _Graph:
    """Results, and the leaves that they depend on. A posterior's draws reach the stand-ins of an earlier call."""

    def __init__(self, outputs: list[Tensor]) -> None:
        self.outputs = outputs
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
        self.leaves = list(leaves.values())

    def pull_back(self, cotangents: tuple[Tensor | None, ...]) -> tuple[Tensor, ...]:
        """The gradients of the leaves, from those of the outputs."""
        given = [index for index, cotangent in enumerate(cotangents) if cotangent is not None]
        outputs, weights = ([tensors[index] for index in given] for tensors in (self.outputs, cotangents))
        found = torch.autograd.grad(outputs, self.leaves, weights, retain_graph=True, allow_unused=True)  # type: ignore[arg-type]
        return tuple(torch.zeros_like(leaf) if x is None else x for leaf, x in zip(self.leaves, found, strict=True))


class _Outputs(torch.autograd.Function):
    """A graph's outputs, as a function of the tensors that its leaves stand for."""

    generate_vmap_rule = True  # never used, since `_StandIns` refuses mapped tensors, but vmap asks for one

    @staticmethod
    def forward(graph: _Graph, *sources: Tensor) -> tuple[Tensor, ...]:
        return tuple(output.detach().clone() for output in graph.outputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Any) -> None:
        ctx.graph = inputs[0]
        ctx.save_for_backward(*inputs[1:])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        return None, *_Gradients.apply(ctx.graph, *cotangents, *ctx.saved_tensors)


class _Gradients(torch.autograd.Function):
    """The backward pass. The sources follow the cotangents, so that a second derivative comes here and fails."""

    @staticmethod
    def forward(graph: _Graph, *tensors: Tensor | None) -> tuple[Tensor, ...]:
        return graph.pull_back(tensors[: len(graph.outputs)])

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
        """One pass for each row of a Jacobian."""
        rows = [
            _Gradients.apply(
                *(x if axis is None else x.select(axis, row) for x, axis in zip(inputs, axes, strict=True))
            )
            for row in range(info.batch_size)
        ]
        return tuple(map(torch.stack, zip(*rows, strict=True))), 0
