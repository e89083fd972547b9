"""What a failure in a probe, a step or a check means for the rest of the fit."""

from dataclasses import dataclass

from hybrid_opt.callback.metric import GuardNameError
from hybrid_opt.callback.replay import raised_by_user, raised_in_replay
from hybrid_opt.callback.session import NoLossError
from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.errors import NonFiniteError, NoSquaresError, PeerError, UnsupportedLossError, is_out_of_memory

SEVERAL_BACKWARD_CALLS = "training_step calls backward more than once; pass the whole loss as loss_fn"
OWN_COPY = "{} keeps its own copy of the weights, which would undo any other step; use a plain optimizer such as Adam"


@dataclass(frozen=True)
class Fault:
    """The flags are the same on every rank.

    `skipped`: `training_step` only asked to skip a batch. `crowded`: using several batches at once may be to blame.
    """

    cause: str
    skipped: bool
    permanent: bool
    crowded: bool


def assess(error: Exception, ranks: Ranks) -> Fault:
    """Raises the user's own errors again, and those of a wrong argument, once the other ranks have been told."""
    crowded = is_out_of_memory(error) or "inplace operation" in str(error)
    shares = ranks.mean_of(isinstance(error, NoLossError), isinstance(error, UnsupportedLossError), crowded)
    if isinstance(error, NoSquaresError | GuardNameError) or (raised_by_user(error) and not is_out_of_memory(error)):
        raise error
    if isinstance(error, PeerError | UnsupportedLossError | NonFiniteError):
        cause = str(error)
    elif crowded:
        cause = repr(error)
    elif raised_in_replay(error):
        cause = f"{error!r}; if training_step cannot be replayed, pass loss_fn"
    else:
        cause = f"{error!r}, in HybridOptimization's own code and not in training_step"
    return Fault(cause, *(share > 0 for share in shares))
