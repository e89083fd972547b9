"""All that the package knows of FSDP2. Elsewhere, a parameter's entries are those that this rank holds."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import reduce
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from hybrid_opt.curvature.ranks import Ranks

# FSDP's own exchanges, by their names in one release of torch or another.
_EXCHANGES = ("all_gather_single", "all_gather_into_tensor", "reduce_scatter_single", "reduce_scatter_tensor")


def is_sharded(tensor: Any) -> bool:
    """Whether it is a DTensor, without importing that."""
    return type(tensor) is not Tensor and type(tensor) is not nn.Parameter and hasattr(tensor, "_local_tensor")


def local(tensor: Any) -> Tensor:
    return tensor._local_tensor if is_sharded(tensor) else tensor


def sharded_like(param: Any, part: Tensor) -> Tensor:
    """`part` as this rank's shard of a tensor like `param`, if that is sharded."""
    if not is_sharded(param) or is_sharded(part) or part.shape != local(param).shape:
        return part
    from torch.distributed.tensor import DTensor

    return DTensor.from_local(part, param.device_mesh, param.placements, shape=param.shape, stride=param.stride())


def parts_of(tensor: Any) -> int:
    """Into how many it is cut. The other ranks hold copies of those."""
    return math.prod(tensor.device_mesh.size(axis) for axis in _cuts(tensor)) if is_sharded(tensor) else 1


def group_of(param: Any) -> Any:
    """The process group over which it is cut."""
    if len(cuts := _cuts(param)) > 1:
        raise ValueError(
            "RotatedAdam cannot step a matrix that is sharded along two axes of a mesh, as under FSDP2 with tensor "
            "parallelism. Use one of the two, or give that matrix's group rank=0."
        )
    return param.device_mesh.get_group(*cuts)


def own_part(whole: Tensor, param: Any) -> Tensor:
    if parts_of(param) == 1:
        return whole
    return whole.split(_lengths(param), _dimension(param))[param.device_mesh.get_local_rank(*_cuts(param))]


def summed(tensor: Any) -> Tensor:
    """Under tensor parallelism, each rank may hold only a term of a gradient."""
    if not is_sharded(tensor) or not any(placement.is_partial() for placement in tensor.placements):
        return tensor
    from torch.distributed.tensor import Replicate

    return tensor.redistribute(placements=[Replicate() if one.is_partial() else one for one in tensor.placements])


def entries(gradient: Tensor) -> Tensor:
    """Those that this rank holds, as a dense tensor."""
    return gradient.coalesce().values() if gradient.is_sparse else local(summed(gradient))


def is_fully_sharded(model: nn.Module) -> bool:
    """Whether FSDP2 has sharded some of it, all over one mesh, and nothing else has."""
    reshard(model)
    found = [param for param in model.parameters() if is_sharded(param)]
    managed = {param for part in _units(model) for param in part.parameters()}
    cuts = {(param.device_mesh, *_cuts(param)) for param in found}  # type: ignore[attr-defined]
    return len(cuts) == 1 and len(cuts.pop()) == 2 and managed.issuperset(found)


def reshard(model: nn.Module) -> None:
    """After a forward pass, FSDP keeps some weights whole, and would not see a write to their shards."""
    for unit in _units(model):
        unit.reshard()


def forget_pass(model: nn.Module) -> None:
    """One that had no backward pass, or that failed."""
    present = set(model.parameters())
    for unit in _units(model):
        if hasattr(unit, "reset_iter_state") and unit._get_fsdp_state()._is_root:
            unit.reset_iter_state()
    reshard(model)
    # The whole copies would add a broken backward pass's gradients to the next one's.
    for copy in present.difference(model.parameters()):
        copy.grad = None


@contextmanager
def extra_passes(model: nn.Module, ranks: Ranks) -> Iterator[None]:
    """A vote comes before each of FSDP's exchanges, so that a rank that has failed leaves none waiting in one."""

    def after_a_vote(exchange: Any) -> Any:
        return lambda *args, **kwargs: ranks.agree() or exchange(*args, **kwargs)  # type: ignore[func-returns-value]

    with ExitStack() as stack:
        if _units(model):
            reshard(model)
            stack.callback(forget_pass, model)
            for name in filter(vars(dist).__contains__, _EXCHANGES):
                stack.callback(setattr, dist, name, getattr(dist, name))
                setattr(dist, name, after_a_vote(getattr(dist, name)))
        yield


def gradients(loss: Tensor, params: Sequence[Tensor]) -> Sequence[Tensor | None]:
    """FSDP hands them over only in `.grad`, which must have been set aside. Sharded ones come averaged."""
    if not any(map(is_sharded, params)):
        return torch.autograd.grad(loss, params, allow_unused=True)
    try:
        loss.backward()
        return [param.grad for param in params]
    finally:
        for param in params:
            param.grad = None


class Owners:
    """Brings whole tensors to the ranks that own them, and takes them back, in one all-to-all each way.

    Tensors go by their position in `params`. One that is not sharded arrives as the mean of the ranks' own.
    """

    def __init__(self, params: Sequence[Any], ranks: Ranks) -> None:
        self._params, self.ranks = params, ranks
        self._group = group_of(next(param for param in params if parts_of(param) > 1))
        self.count, self.index = self._group.size(), self._group.rank()

    def whole_shape(self, position: int) -> torch.Size:
        """A complex entry counts as a pair."""
        param = self._params[position]
        return torch.Size([*param.shape, *[2] * param.is_complex()])

    def gather(self, parts: dict[int, Tensor], owners: dict[int, int]) -> dict[int, Tensor]:
        """Those without an owner stay as they are, and those of other ranks are left out."""
        mine = [position for position, owner in owners.items() if owner == self.index]
        sent = [[parts[i] for i, owner in owners.items() if owner == rank] for rank in range(self.count)]
        got = self._exchange(sent, [[self._shapes(i)[rank] for i in mine] for rank in range(self.count)], owners)
        wholes = {i: self._joined(i, pieces) for i, pieces in zip(mine, zip(*got, strict=True), strict=True)}
        return {i: part for i, part in parts.items() if i not in owners} | wholes

    def scatter(self, wholes: dict[int, Tensor], owners: dict[int, int]) -> dict[int, Tensor]:
        theirs = [[i for i, owner in owners.items() if owner == rank] for rank in range(self.count)]
        pieces = [self._pieces(i, wholes[i]) for i in theirs[self.index]]
        sent = [[own[rank] for own in pieces] for rank in range(self.count)]
        got = self._exchange(sent, [[self._shapes(i)[self.index] for i in own] for own in theirs], owners)
        return wholes | {i: part for pair in zip(theirs, got, strict=True) for i, part in zip(*pair, strict=True)}

    def _exchange(
        self, sent: list[list[Tensor]], shapes: list[list[torch.Size]], owners: dict[int, int]
    ) -> list[list[Tensor]]:
        """By rank: what goes to it, and the shapes of what comes from it."""
        if not owners:
            return [[] for _ in sent]
        dtype = reduce(torch.promote_types, (self._params[i].dtype.to_real() for i in owners))
        home, sizes = (
            local(self._params[next(iter(owners))]).device,
            [[shape.numel() for shape in own] for own in shapes],
        )
        with self.ranks.together():
            incoming = torch.empty(sum(map(sum, sizes)), dtype=dtype, device=self.ranks.device or home)
            outgoing = torch.cat([incoming[:0], *(part.flatten().to(incoming) for own in sent for part in own)])
        counts = [sum(part.numel() for part in own) for own in sent]
        dist.all_to_all_single(incoming, outgoing, list(map(sum, sizes)), counts, group=self._group)
        flat = iter(incoming.to(home).split([size for own in sizes for size in own]))
        return [[next(flat).view(shape) for shape in own] for own in shapes]

    def _shapes(self, position: int) -> list[torch.Size]:
        return [piece.shape for piece in self._pieces(position, torch.empty(self.whole_shape(position), device="meta"))]

    def _pieces(self, position: int, whole: Tensor) -> Sequence[Tensor]:
        param = self._params[position]
        return whole.split(_lengths(param), _dimension(param)) if is_sharded(param) else [whole] * self.count

    def _joined(self, position: int, pieces: Sequence[Tensor]) -> Tensor:
        param = self._params[position]
        return torch.cat(list(pieces), _dimension(param)) if is_sharded(param) else torch.stack(list(pieces)).mean(0)


def _units(model: nn.Module) -> list[Any]:
    return [part for part in model.modules() if hasattr(type(part), "_get_fsdp_state")]


def _cuts(tensor: Any) -> list[int]:
    """The axes of its mesh along which ranks hold different entries."""
    return [axis for axis, one in enumerate(tensor.placements) if not (one.is_replicate() or one.is_partial())]


def _dimension(param: Any) -> int:
    return int(param.placements[_cuts(param)[0]].dim)


def _lengths(param: Any) -> list[int]:
    """Of the ranks' shards, as `torch.chunk` cuts them. The last ones may be short, or empty."""
    length, count = param.shape[_dimension(param)], parts_of(param)
    most = math.ceil(length / count)
    return [min(max(length - rank * most, 0), most) for rank in range(count)]
