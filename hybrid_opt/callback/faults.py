"""What a failure in a probe, a step or a check means for the rest of the fit."""

from dataclasses import dataclass

from hybrid_opt.callback.replay import raised_by_user
from hybrid_opt.callback.session import NoLossError
from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.errors import NonFiniteError, NoSquaresError, PeerError, UnsupportedLossError, is_out_of_memory

SEVERAL_BACKWARD_CALLS = "training_step calls backward more than once; pass the whole loss as loss_fn"
MASKED_GRADIENTS = "a hook zeroes gradients, and SigmaSVD would move those weights; use torch.nn.utils.prune"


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
    """Raises the user's own errors again, and that of a wrong `subspace`, once the other ranks have been told."""
    crowded = is_out_of_memory(error) or "inplace operation" in str(error)
    shares = ranks.mean_of(isinstance(error, NoLossError), isinstance(error, UnsupportedLossError), crowded)
    if isinstance(error, NoSquaresError) or (raised_by_user(error) and not is_out_of_memory(error)):
        raise error
    if isinstance(error, PeerError | UnsupportedLossError | NonFiniteError):
        cause = str(error)
    else:
        cause = repr(error) + ("" if crowded else "; if training_step cannot be replayed, pass loss_fn")
    return Fault(cause, *(share > 0 for share in shares))
