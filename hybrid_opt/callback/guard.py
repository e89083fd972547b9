"""The guard: the last good weights, the batches that judge, and the way back."""

import math
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from hybrid_opt.callback import snapshot
from hybrid_opt.callback.batches import Kept, Pool, copy_batch, sample_count
from hybrid_opt.callback.session import Session
from hybrid_opt.callback.snapshot import Snapshot
from hybrid_opt.callback.support import all_params
from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.policy.journal import Verdict
from hybrid_opt.policy.progress import Comparison


@dataclass
class GuardState:
    snapshot: Snapshot | None = None
    # Which of the optimizer's parameters the snapshot and the remedies' state are for.
    positions: list[int] = field(default_factory=list)
    # Learnt by counting, where the loader has no length.
    epoch_length: float = math.inf
    # Whether small batches are used several at a time. Running out of memory ends that.
    grouped: bool = True


class Guard:
    def __init__(self, state: GuardState, model: nn.Module, optimizer: Optimizer, ranks: Ranks) -> None:
        self.state, self._model, self._optimizer, self._ranks = state, model, optimizer, ranks
        self.pool: Pool | None = None
        self._batches_seen, self._stated_length = 0, math.inf
        self._fingerprint: float | None = None

    @property
    def params(self) -> list[Tensor]:
        everything = all_params(self._optimizer)
        return [everything[position] for position in self.state.positions]

    def start_epoch(self, length: float) -> None:
        self.pool, self._batches_seen, self._stated_length = None, 0, length
        if math.isfinite(length):
            self.state.epoch_length = length

    def count_batch(self) -> None:
        self._batches_seen += 1

    def end_epoch(self, complete: bool) -> None:
        if complete and self._batches_seen and not math.isfinite(self._stated_length):
            self.state.epoch_length = self._batches_seen
        self._fingerprint = self._weights_fingerprint() if self.state.snapshot else None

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
        return session.compare(self.state.snapshot.weights, is_older=True, exact=exact)

    def apply(self, verdict: Verdict, guarding: bool) -> None:
        arguments = (self._model, self._optimizer, self.params)
        if verdict == "restore" and self.state.snapshot:
            snapshot.restore(self.state.snapshot, *arguments)
        if not guarding:
            self.state.snapshot = None
        elif verdict == "keep":
            taken = snapshot.take(*arguments)
            self._ranks.agree()
            self.state.snapshot = taken

    def _weights_fingerprint(self) -> float:
        return sum(float(param.detach().sum().nan_to_num()) for param in self.params)
