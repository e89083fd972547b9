"""What work costs on this model: counted once, so that runs repeat."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from hybrid_opt.curvature import cost
from hybrid_opt.curvature.derivatives import GRADIENT_PASSES
from hybrid_opt.curvature.kernels import usual_kernels
from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.vectors import whole_shaped

# The Trainer's loop and the loader, for one batch.
_TRAINER_SECONDS = 8e-4
# A second-order graph is several times a pass's. So it covers only as many samples as make this much in a pass.
_GRAPH_BYTES = 2**24
# Fewer of a batch's samples than this would show mostly noise.
LEAST_SHARE = 1 / 8


@dataclass
class Prices:
    """In the unit of `cost.seconds`."""

    # One pass over one batch, with the kernels that training uses. None until it has been metered.
    forward: float | None = None
    update: float = 0.0
    # In that batch.
    samples: float = 128.0
    # Where a probe cannot be metered, or is made of so many small operations that this would take too long: its
    # passes cost this much more than others.
    surcharge: float | None = None
    # The batches that a second-order pass may cover. Below 1, a part of one.
    graph_batches: float = math.inf
    # One pass of a probe as a multiple of a plain pass, by subspace.
    probes: dict[str, float] = field(default_factory=dict)
    # What a step of each candidate adds to the optimizer's own.
    steps: dict[str, float] = field(default_factory=dict)
    # Those whose first step showed that they take only one rate for all groups.
    uniform: list[str] = field(default_factory=list)

    def adam_step(self, accumulation: int) -> float:
        return accumulation * ((1 + GRADIENT_PASSES) * (self.forward or 0.0) + _TRAINER_SECONDS) + self.update

    def validation(self, sizes: list[int]) -> float:
        """For batches of these sizes."""
        return (self.forward or 0.0) * sum(sizes) / (self.samples or 1.0) + (len(sizes) + 2) * _TRAINER_SECONDS

    def measure(self, objective: Objective) -> float:
        """Returns what the meter itself cost."""
        with usual_kernels():
            found = objective.measure()
        ranks = objective.ranks
        self.forward, made, unrolling = ranks.mean_of(found.seconds, found.made, found.reading.unrolling)
        self.surcharge = None if ranks.all(found.meterable) and not unrolling else unrolling
        self.update = _update(params := list(map(whole_shaped, objective.params)))
        # The weights' gradients are made once, whatever the batch.
        made -= sum(param.numel() * param.element_size() for param in params) / (1 + GRADIENT_PASSES)
        self.graph_batches = max(_GRAPH_BYTES / max(made, 1), LEAST_SHARE)
        return found.reading.overhead


def _update(params: list[Tensor]) -> float:
    return sum(cost.seconds(calls=3, elements=7 * param.numel(), dtype=param.dtype) for param in params)
