"""The trained parameters and the statistics that belong with them, tensor by tensor."""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from itertools import compress

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from hybrid_opt.curvature import shards
from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.curvature.vectors import as_real, stacked, whole_shaped
from hybrid_opt.runtime import offload, optimizer_state
from hybrid_opt.runtime.optimizer_state import OptimizerState
from hybrid_opt.runtime.optimizers import Optimizers

_STATISTICS = ("running_mean", "running_var")


@dataclass
class Snapshot:
    """Complex parameters are held as pairs of real numbers. `optimizer` is empty unless it was asked for."""

    params: list[Tensor]
    # Running statistics follow the weights, and are averaged with them.
    statistics: list[Tensor] = field(default_factory=list)
    optimizer: OptimizerState = field(default_factory=list)
    # The layers' other buffers that a pass writes to, by name.
    buffers: dict[str, Tensor] = field(default_factory=dict)

    @property
    def without_optimizer(self) -> "Snapshot":
        return Snapshot(self.params, self.statistics, buffers=self.buffers)


class Weights:
    """Of the optimizers' parameters at `positions`. `layer_buffers` names other buffers that belong with them."""

    def __init__(
        self,
        model: nn.Module,
        optimizers: Optimizers,
        positions: list[int],
        layer_buffers: list[str] | None = None,
        ranks: Ranks | None = None,
    ) -> None:
        self._model, self._optimizers, self.params = model, optimizers, optimizers.at(positions)
        self._layer_buffers = [] if layer_buffers is None else layer_buffers
        # Those that must be asked about the weights, because each holds other entries.
        self.holders = ranks if ranks and optimizers.is_sharded else Ranks()

    @contextmanager
    def finding_layer_buffers(self) -> Iterator[None]:
        """Around a pass, which shows what it writes to: spectral normalization's vectors, say, or a codebook.

        The LightningModule's own are left out. They belong to the procedure, as a counter does.
        """
        before = {name: part.detach().clone() for name, part in self._other_buffers().items() if name[0] != "."}
        yield
        after = {name: part for name, part in self._other_buffers().items() if name in before}
        names = [name for name, part in after.items() if part.shape == before[name].shape]
        changed = stacked([(after[name] != before[name]).any() for name in names]).tolist() if names else []
        self._layer_buffers[:] = sorted({*self._layer_buffers, *compress(names, changed)})

    def snapshot(self, with_optimizer: bool = False) -> Snapshot:
        state = self.optimizer_state() if with_optimizer else []
        return Snapshot(cloned(self.params), self.statistics(), state, self._copied_buffers(self._layer_buffers))

    def offloaded(self, with_optimizer: bool = False) -> Snapshot:
        """A snapshot that is seldom needed, and should leave the memory to training."""
        params = offload.offloaded([as_real(param.detach()) for param in self.params])
        state = optimizer_state.offloaded(self._optimizers, self.params) if with_optimizer else []
        buffers = {name: part.cpu() for name, part in self._copied_buffers(self._layer_buffers).items()}
        return Snapshot(params, [part.cpu() for part in self.statistics()], state, buffers)

    def displaced_by(self, other: Snapshot | None) -> Snapshot:
        """A snapshot of all that `other` would overwrite."""
        names = [*self._layer_buffers, *(other.buffers if other else ())]
        return Snapshot(cloned(self.params), self.statistics(), buffers=self._copied_buffers(names))

    def _copied_buffers(self, names: list[str]) -> dict[str, Tensor]:
        found = self._other_buffers() if names else {}
        return {name: part.detach().clone() for name, part in found.items() if name in names}

    def statistics(self) -> list[Tensor]:
        return cloned(self._buffers())

    def optimizer_state(self) -> OptimizerState:
        return optimizer_state.copied(self._optimizers, self.params)

    def restore(self, snapshot: Snapshot) -> None:
        """The optimizer's state too, if the snapshot has it."""
        write(self.params, snapshot.params)
        if self._optimizers.is_sharded:
            shards.reshard(self._model)
        self.restore_statistics(snapshot)
        if snapshot.optimizer:
            optimizer_state.restore(self._optimizers, self.params, snapshot.optimizer)
            offload.release_pages()

    def restore_statistics(self, snapshot: Snapshot) -> None:
        """Not if layers have come or gone since."""
        if _alike(statistics := self._buffers(), snapshot.statistics):
            write(statistics, snapshot.statistics)
        for name, part in self._other_buffers().items() if snapshot.buffers else ():
            if name in snapshot.buffers and _alike([part], [snapshot.buffers[name]]):
                write([part], [snapshot.buffers[name]])

    def differences(self, snapshot: Snapshot) -> dict[int, Tensor]:
        """Copies of the parameters that are no longer the snapshot's, by their index."""
        live = [as_real(param.detach()) for param in self.params]
        pairs = zip(live, snapshot.params, strict=True)
        flags = stacked([(now != then.to(now)).any() for now, then in pairs]).tolist()
        return {i: live[i].clone() for i, flag in enumerate(self.holders.mean_of(*flags)) if flag}

    def spoilt_since(self, snapshot: Snapshot) -> bool:
        """Whether NaN or infinity has got into the weights or their statistics."""
        statistics = _alike(self._buffers(), snapshot.statistics)
        live = [as_real(part.detach()) for part in (*self.params, *self._buffers() * statistics)]
        return lost_finiteness(live, [*snapshot.params, *snapshot.statistics * statistics])

    @contextmanager
    def swapped(self, snapshot: Snapshot | None) -> Iterator[None]:
        """With the snapshot's weights in place, if there is one. The present ones return whatever happens."""
        present = self.displaced_by(snapshot)
        try:
            if snapshot:
                self.restore(snapshot.without_optimizer)
            yield
        finally:
            self.restore(present)

    def showing(self, snapshot: Snapshot | None) -> AbstractContextManager[None]:
        """For a block that only reads the weights, so that the present ones need no copy."""
        return self.swapped(snapshot) if snapshot else nullcontext()

    def average(self, mean: Snapshot | None, count: float, other: Snapshot | None = None) -> Snapshot:
        """`mean`, updated in place to cover `count` sets of weights. The latest is `other`, or the present one."""
        params = other.params if other else [as_real(param.detach()) for param in self.params]
        statistics = other.statistics if other else self._buffers()
        if mean is None:
            return Snapshot(list(map(_widened, params)), list(map(_widened, statistics)))
        if not _alike(statistics, mean.statistics):
            mean.statistics = list(map(_widened, statistics))
        latest, count_of_params = [*params, *statistics], len(params)
        # A checkpoint loads onto the CPU.
        means = [old.to(new.device) for new, old in zip(latest, [*mean.params, *mean.statistics], strict=True)]
        torch._foreach_lerp_(means, [new.to(old) for new, old in zip(latest, means, strict=True)], 1 / count)
        mean.params, mean.statistics = means[:count_of_params], means[count_of_params:]
        return mean

    def fingerprint(self) -> float:
        """A number that changes when the weights do."""
        own = stacked([as_real(param.detach()).sum().float() for param in self.params]).nan_to_num().sum()
        return self.holders.mean_of(float(own))[0]

    def frozen(self) -> tuple[int, float]:
        """How many parameters are frozen, and a number that changes when a teacher or a target network does."""
        frozen = [param for param in self._model.parameters() if not param.requires_grad and param.is_floating_point()]
        sums = [as_real(param.detach()).sum().float() for param in frozen if not is_lazy(param)]
        return len(sums), self.holders.mean_of(float(stacked(sums).nan_to_num().sum()))[0] if sums else 0.0

    def are_finite(self, snapshot: Snapshot | None = None) -> bool:
        """The snapshot's, or else the present ones."""
        return self.holders.all(all_finite(snapshot.params if snapshot else self.params))

    def sizes(self) -> list[float]:
        """Each parameter's root mean square."""
        squares = [as_real(p.detach()).float().square().sum() * shards.parts_of(p) for p in self.params]
        pairs = zip(self.holders.mean_of(*stacked(squares).tolist()), self.params, strict=True)
        return [math.sqrt(total / whole_shaped(param).numel()) for total, param in pairs]

    def _buffers(self) -> list[Tensor]:
        """Those in a frozen part, such as a teacher or a target network, are the user's."""
        found = [(name, part) for name, part in self._model.named_buffers() if name.endswith(_STATISTICS)]
        return [part for name, part in found if self._is_among_trained(name.split(".")[:-2])]

    def _is_among_trained(self, path: list[str]) -> bool:
        """Asks the nearest module around a layer that has any parameters."""
        params = list(self._model.get_submodule(".".join(path)).parameters())
        return any(param.requires_grad for param in params) if params or not path else self._is_among_trained(path[:-1])

    def _other_buffers(self) -> dict[str, Tensor]:
        """Those that a checkpoint holds. Integers, such as counters, are left out."""
        return {
            f"{path}.{name}": part
            for path, module in self._model.named_modules()
            for name, part in module.named_buffers(recurse=False)
            if part.is_floating_point()
            and part.layout == torch.strided
            and not is_lazy(part)
            and not (name.endswith(_STATISTICS) or name in module._non_persistent_buffers_set)
        }


def cloned(tensors: Sequence[Tensor]) -> list[Tensor]:
    return [as_real(tensor.detach()).clone() for tensor in tensors]


@torch.no_grad()
def write(targets: Sequence[Tensor], values: Sequence[Tensor]) -> None:
    for target, value in zip(targets, values, strict=True):
        as_real(target).copy_(value)
        offload.release_pages()


def all_finite(tensors: Sequence[Tensor]) -> bool:
    return bool(stacked([as_real(tensor.detach()).isfinite().all() for tensor in tensors]).all())


def lost_finiteness(now: Sequence[Tensor], before: Sequence[Tensor]) -> bool:
    """Whether one of them has more entries that are not finite. A mask may hold infinities from the start."""
    if not now or all_finite(now):
        return False
    counts = [stacked([(~part.isfinite()).sum() for part in parts]).cpu() for parts in (now, before)]
    return bool((counts[0] > counts[1]).any())


def _alike(tensors: Sequence[Tensor], others: Sequence[Tensor]) -> bool:
    return [tensor.shape for tensor in tensors] == [other.shape for other in others]


def _widened(tensor: Tensor) -> Tensor:
    """A copy. Sixteen bits would round away a small share of a small step."""
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32), copy=True)
