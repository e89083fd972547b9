"""Single replays of the coming batch, for what the Trainer's hooks do not show."""

import math

from hybrid_opt.curvature.constant import constant_in, has_constant
from hybrid_opt.curvature.kernels import usual_kernels
from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.curvature.residual.squares import Squares
from hybrid_opt.engine.readings import Readings
from hybrid_opt.errors import NoSquaresError
from hybrid_opt.runtime.batches import Kept
from hybrid_opt.runtime.replay import Replay


def read_loss(replay: Replay, kept: Kept, readings: Readings, first: bool) -> None:
    """Under manual optimization, a plain backward() shows the loss to no hook."""
    with replay.session([]) as evaluate:
        if (loss := evaluate(kept)) is not None:
            readings.add_loss(loss.detach())
            readings.saw_constant |= first and has_constant(loss)


def require_squares(replay: Replay, kept: Kept, ranks: Ranks) -> None:
    """A loss that does not suit the subspace is refused at the first batch, and not hours later at a stall."""
    with replay.session([]) as evaluate:
        loss = evaluate(kept)
        if not ranks.all(loss is None or bool(Squares(loss))):
            raise NoSquaresError


def measure_floor(replay: Replay, kept: Kept, ranks: Ranks) -> float | None:
    """The loss's constant part."""
    with replay.session([]) as evaluate, usual_kernels():
        found = constant_in(lambda: evaluate(kept))
    (found,) = ranks.mean_of(found)
    return found if math.isfinite(found) else None
