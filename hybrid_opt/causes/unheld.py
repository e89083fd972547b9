"""Tensors that get a gradient, but that no optimizer holds."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from hybrid_opt.causes.cause import NO_GRADIENT, Cause, listed
from hybrid_opt.causes.graph import is_learnt, leaves_of
from hybrid_opt.causes.watch import Watch, plain
from hybrid_opt.curvature.outliers import trained_share
from hybrid_opt.runtime.containers import CONTAINERS, attributes, contents

# A larger tensor that is no Parameter is taken for data, which often requires a gradient for no reason.
_LARGEST_CONSTANT = 16


@dataclass(frozen=True)
class Unheld:
    """`owner` is the module that has it as a parameter. `registered` says whether `parameters()` finds it."""

    name: str
    tensor: Tensor
    owner: nn.Module | None
    registered: bool

    @property
    def checksum(self) -> float:
        return float(plain(self.tensor.abs()).sum())


def find_unheld(loss: Tensor, watch: Watch, model: nn.Module, held: set[Tensor]) -> list[Unheld]:
    """Not the points at which a PINN is differentiated, nor other inputs, nor layers that are pretrained or in eval."""
    leaves = {leaf for leaf in leaves_of(loss) if leaf not in held and leaf.numel() and leaf not in watch.made}
    if not leaves:
        return []
    points = [*watch.differentiated, *(source for source in watch.inputs.values() if not is_learnt(source))]
    leaves -= {leaf for tensor in points if tensor.is_leaf or not is_learnt(tensor) for leaf in leaves_of(tensor)}
    found = {one.tensor: one for one in _tensors_of(model) if one.tensor in leaves}
    outside = [leaf for leaf in leaves if leaf not in found and isinstance(leaf, nn.Parameter)]
    # Larger ones belong to a network that is kept elsewhere, such as a perceptual loss's.
    if sum(leaf.numel() for leaf in outside) <= _LARGEST_CONSTANT:
        found |= {
            p: Unheld(f"a Parameter of shape {tuple(p.shape)} outside the module", p, None, False) for p in outside
        }
    layers = [one for one in found.values() if one.owner and _is_layer(one.owner)]
    meant = {one.tensor for one in layers if one.owner and not one.owner.training}
    meant |= {one.tensor for one in layers} if trained_share(one.tensor for one in layers) > 1 / 2 else set()
    return [one for tensor, one in found.items() if tensor not in meant]


def _tensors_of(model: nn.Module) -> Iterator[Unheld]:
    """Where a tensor is found twice, the later name counts."""
    for path, part in model.named_modules():
        for name, value in attributes(part).items():
            if name not in ("_modules", "_parameters"):
                yield from _loose(f"{path}.{name}".lstrip("."), value)
    for path, part in model.named_modules():
        for name, param in part.named_parameters(recurse=False):
            yield Unheld(path if path and _is_layer(part) else f"{path}.{name}".lstrip("."), param, part, True)


def _loose(name: str, value: Any, depth: int = 3) -> Iterator[Unheld]:
    if isinstance(value, nn.Module):
        yield from (Unheld(name, p, part, False) for part in value.modules() for p in part.parameters(recurse=False))
    elif isinstance(value, Tensor) and value.grad_fn:
        # As after `nn.Parameter(x).to(device)`.
        yield from (
            Unheld(name, leaf, None, False)
            for leaf in leaves_of(value)
            if leaf.numel() == value.numel() <= _LARGEST_CONSTANT
        )
    elif isinstance(value, Tensor) and (isinstance(value, nn.Parameter) or value.numel() <= _LARGEST_CONSTANT):
        yield Unheld(name, value, None, False)
    elif depth and isinstance(value, CONTAINERS):
        yield from (one for item in contents(value)[:1000] for one in _loose(name, item, depth - 1))


def _is_layer(module: nn.Module) -> bool:
    return hasattr(module, "reset_parameters") or isinstance(module, nn.MultiheadAttention)


def loose_causes(found: list[Unheld]) -> list[Cause]:
    """Of tensors that have not moved since the first step. Registered layers may be left out on purpose."""
    seen, causes = "The loss depends on it and it requires a gradient, but no optimizer holds it", []
    if names := [one.name for one in found if not one.registered and one.owner]:
        advice = "Keep these layers in an `nn.ModuleList` or `nn.ModuleDict`, in place of a plain list or dict."
        causes.append(Cause(NO_GRADIENT, listed(names), f"{seen}: `parameters()` does not look in there.", advice))
    if names := [one.name for one in found if not (one.registered or one.owner)]:
        advice = (
            "Assign it to the module as an `nn.Parameter`, with no `.to(...)` after that, or in an `nn.ParameterList`."
        )
        causes.append(Cause(NO_GRADIENT, listed(names), f"{seen}: it is not a registered parameter.", advice))
    if names := [one.name for one in found if one.registered and not is_omitted_layer(one)]:
        advice = "Give it to the optimizer, as with `self.parameters()`, or make it a buffer if it is to stay."
        causes.append(Cause(NO_GRADIENT, listed(names), f"{seen}, and it has not moved.", advice))
    return causes


def is_omitted_layer(one: Unheld) -> bool:
    return one.registered and one.owner is not None and _is_layer(one.owner)


def omitted_layers(found: list[Unheld]) -> Cause:
    seen = "These weights affect the loss and require a gradient, but no optimizer holds them."
    advice = "Give the optimizer `self.parameters()`, or freeze them with `requires_grad_(False)` if that is meant."
    return Cause(NO_GRADIENT, listed([one.name for one in found]), seen, advice)


def made_in_forward(places: list[str]) -> Cause:
    seen = "A layer is made here during the step, with random weights that no optimizer holds."
    return Cause(NO_GRADIENT, listed(places), seen, "Make that layer once, in `__init__`.")
