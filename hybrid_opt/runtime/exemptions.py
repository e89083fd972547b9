"""The parameters that Newton-type methods leave alone, because the user's update does not simply descend on them."""

from torch import Tensor, nn

from hybrid_opt.runtime.runtime import Runtime

_MOST_NAMED = 3


def note_objections(runtime: Runtime, objections: dict[Tensor, str]) -> bool:
    """Returns whether any is new."""
    known = runtime.state.objections
    found = {i: objections[param] for i, param in enumerate(runtime.optimizers.params) if param in objections}
    fresh = found.keys() - known.keys()
    known.update(found)
    return bool(fresh)


def exemption_causes(runtime: Runtime) -> dict[int, str]:
    """By position."""
    causes = runtime.optimizers.set_apart() | runtime.state.objections
    return {position: causes[position] for position in runtime.state.positions if position in causes}


def update_exemptions(runtime: Runtime) -> list[tuple[str, str]]:
    """Returns the newly exempt parameters' names, and why, for each cause."""
    causes, known = exemption_causes(runtime), set(runtime.state.exempt)
    runtime.state.exempt = list(causes)
    fresh: dict[str, list[int]] = {}
    for position, cause in causes.items():
        if position not in known:
            fresh.setdefault(cause, []).append(position)
    return [(_named(runtime.model, runtime.optimizers.at(positions)), cause) for cause, positions in fresh.items()]


def _named(model: nn.Module, params: list[Tensor]) -> str:
    names: dict[Tensor, str] = {param: name for name, param in model.named_parameters()}
    listed, more = [names.get(param, "a parameter") for param in params[:_MOST_NAMED]], len(params) - _MOST_NAMED
    return ", ".join(listed) + f" and {more} more" * (more > 0)
