"""The guard: the last good weights, the batches that judge, and the way back."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from hybrid_opt.callback import snapshot
from hybrid_opt.callback.batches import Kept, Pool, copy_batch, sample_count
from hybrid_opt.callback.optimizers import Optimizers
from hybrid_opt.callback.session import Session
from hybrid_opt.callback.snapshot import Snapshot
from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.curvature.vectors import select
from hybrid_opt.policy.journal import Verdict
from hybrid_opt.policy.progress import Comparison


@dataclass
class GuardState:
    snapshot: Snapshot | None = None
    # Which of the optimizer's parameters the snapshots are for.
    positions: list[int] = field(default_factory=list)
    # Those among them that remedies leave alone. The remedies' state is for the rest.
    exempt: list[int] = field(default_factory=list)
    # What the user's code was seen to do to a parameter, by position, and whether its optimizer's own step was seen.
    objections: dict[int, str] = field(default_factory=dict)
    observed: bool = False
    # From before a remedy's first step, with its best validation metric since, and with the best of any remedy.
    first: Snapshot | None = None
    validated: Snapshot | None = None
    reserve: Snapshot | None = None
    # While good weights are on show to a validation or a checkpoint, those that training will go on from.
    live: Snapshot | None = None
    # Learnt by counting, where the loader has no length.
    epoch_length: float = math.inf
    # Whether small batches are used several at a time. Running out of memory ends that.
    grouped: bool = True


class Guard:
    def __init__(self, state: GuardState, model: nn.Module, optimizers: Optimizers, ranks: Ranks) -> None:
        self.state, self._model, self.optimizers, self._ranks = state, model, optimizers, ranks
        self.pool: Pool | None = None
        self._batches_seen, self._stated_length = 0, math.inf
        self._fingerprint: float | None = None

    @property
    def params(self) -> list[Tensor]:
        return self.optimizers.at(self.state.positions)

    @property
    def free_positions(self) -> list[int]:
        exempt = set(self.state.exempt)
        return [position for position in self.state.positions if position not in exempt]

    @property
    def free_params(self) -> list[Tensor]:
        return self.optimizers.at(self.free_positions)

    def start_epoch(self, length: float) -> None:
        self.pool, self._batches_seen, self._stated_length = None, 0, length
        if math.isfinite(length):
            self.state.epoch_length = length

    def count_batch(self) -> None:
        self._batches_seen += 1

    def end_epoch(self, complete: bool) -> None:
        if complete and self._batches_seen and not math.isfinite(self._stated_length):
            self.state.epoch_length = self._batches_seen
        self._fingerprint = self._weights_fingerprint() if self.state.snapshot or self.state.reserve else None

    def was_overwritten(self) -> bool:
        """Weight averaging swaps its own weights in between epochs. They are not ours to roll back."""
        fingerprint, self._fingerprint = self._fingerprint, None
        return fingerprint is not None and fingerprint != self._weights_fingerprint()

    def keep_batch(self, batch: Any, index: int, seed: int, judging: bool, rolling: bool) -> Pool:
        """`judging` and `rolling` are the pool's."""
        if self.pool is None:
            (samples,) = self._ranks.mean_of(sample_count(batch))
            self.pool = Pool(samples, self.state.epoch_length, judging, self.state.grouped)
        self.pool.add(Kept(copy_batch(batch), index, seed), rolling)
        return self.pool

    def drop_batches(self, crowded: bool = False) -> None:
        self.pool = None
        self.state.grouped &= not crowded

    def check(self, session: Session, exact: bool) -> Comparison:
        assert self.state.snapshot is not None
        chosen = [i for i, position in enumerate(self.state.positions) if position not in self.state.exempt]
        return session.compare(select(self.state.snapshot.weights, self.params, chosen), is_older=True, exact=exact)

    def apply(self, verdict: Verdict, guarding: bool) -> None:
        if verdict == "restore" and self.state.snapshot:
            self.restore(self.state.snapshot)
        if not guarding:
            self.state.snapshot = None
        elif verdict == "keep":
            self.state.snapshot = self.take()

    def take(self) -> Snapshot:
        taken = snapshot.take(self._model, self.params, self.optimizers)
        self._ranks.agree()
        return taken

    def restore(self, good: Snapshot) -> None:
        snapshot.restore(good, self._model, self.params, self.optimizers if good.optimizer else None)

    def show(self, good: Snapshot) -> None:
        """Until `resume`. A checkpoint that is written meanwhile holds both sets of weights."""
        self.state.live = snapshot.take(self._model, self.params)
        snapshot.restore(good, self._model, self.params)

    def resume(self) -> None:
        live, self.state.live = self.state.live, None
        if live:
            snapshot.restore(live, self._model, self.params)

    def _weights_fingerprint(self) -> float:
        return float(torch.stack([param.detach().sum().real.float() for param in self.params]).nan_to_num().sum())
