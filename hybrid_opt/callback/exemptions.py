"""The parameters that remedies leave alone, because the user's update does not simply descend on them."""

from torch import Tensor, nn

from hybrid_opt.callback.guard import Guard
from hybrid_opt.errors import UnsupportedLossError
from hybrid_opt.policy.journal import Journal

_MOST_NAMED = 3


def note_objections(guard: Guard, objections: dict[Tensor, str]) -> None:
    params = guard.optimizers.params
    guard.state.objections.update({i: objections[param] for i, param in enumerate(params) if param in objections})


def update_exemptions(guard: Guard, model: nn.Module, journal: Journal) -> bool:
    """Returns whether they have changed."""
    state = guard.state
    causes = guard.optimizers.set_apart() | state.objections
    exempt = [position for position in state.positions if position in causes]
    if exempt and exempt == state.positions:
        raise UnsupportedLossError(f"it would have to leave all weights alone, since {causes[exempt[0]]}")
    fresh, changed = [position for position in exempt if position not in state.exempt], exempt != state.exempt
    state.exempt = exempt
    for cause in dict.fromkeys(causes[position] for position in fresh):
        named = _named(model, guard.optimizers.at([position for position in fresh if causes[position] == cause]))
        journal.note("exempt", f"SigmaSVD leaves {named} alone, since {cause}.", parameters=named)
    return changed


def _named(model: nn.Module, params: list[Tensor]) -> str:
    names: dict[Tensor, str] = {param: name for name, param in model.named_parameters()}
    more = len(params) - _MOST_NAMED
    return ", ".join(names.get(param, "a parameter") for param in params[:_MOST_NAMED]) + f" and {more} more" * (
        more > 0
    )
