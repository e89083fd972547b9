"""Telling whether the training objective has changed: the same weights, on the same batch, get another loss."""

import math
from dataclasses import dataclass

from hybrid_opt.policy.progress import CLEAR_GAIN, gain
from hybrid_opt.runtime.batches import Kept
from hybrid_opt.runtime.runtime import Runtime
from hybrid_opt.runtime.weights import Snapshot


@dataclass
class Witness:
    """The loss that some weights had on a batch. The batch is not stored, since it is training data."""

    loss: float = math.nan
    first_order: bool = False
    batch: Kept | None = None

    @classmethod
    def of(cls, runtime: Runtime, weights: Snapshot | None, first_order: bool) -> "Witness":
        if not runtime.can_compare:
            return cls()
        return cls(_loss(runtime, weights, batch := runtime.judges[-1], first_order), first_order, batch)

    def rise(self, runtime: Runtime, weights: Snapshot) -> float:
        """Of those weights' loss since then. After a resume the batch is another, so only a vast rise counts."""
        if not (runtime.can_compare and math.isfinite(self.loss)):
            return 0.0
        found = -gain(
            self.loss, _loss(runtime, weights, self.batch or runtime.judges[-1], self.first_order), runtime.floor
        )
        return found if math.isfinite(found) and (self.batch or found > 3 * CLEAR_GAIN) else 0.0


def _loss(runtime: Runtime, weights: Snapshot | None, batch: Kept, first_order: bool) -> float:
    with runtime.weights.swapped(weights), runtime.evaluator(first_order) as evaluator:
        return evaluator.losses([batch], with_decay=False)[0]
