"""What the methods need of the user's optimizers. Other set-ups can only be watched."""

import torch

from hybrid_opt.errors import UsageError
from hybrid_opt.runtime.optimizers import Optimizers, ascends
from hybrid_opt.solver.optimizer import SigmaSVD

SEVERAL_LOSSES = "several optimizers with several losses, as in a GAN, have no one loss to minimize"


def refusal(obstacle: str) -> UsageError:
    return UsageError(f'HybridOptimization cannot take steps here: {obstacle}. With mode="monitor" it only watches.')


def optimizer_obstacle(optimizers: Optimizers) -> str | None:
    if not (params := optimizers.params):
        return "it needs an optimizer, but configure_optimizers returned none. Return Adam"
    for member in optimizers.members:
        if isinstance(member, torch.optim.LBFGS | SigmaSVD):
            return f"{type(member).__name__} runs its own search. Use a first-order optimizer such as Adam"
    if all(map(ascends, optimizers.groups)):
        return "it only minimizes. Negate the loss instead of passing maximize=True"
    if len(set(params)) < len(params) and len(optimizers.members) > 1:
        return "two optimizers share a parameter. Give each its own, or use one optimizer with several parameter groups"
    return None


def hookless(optimizers: Optimizers) -> str | None:
    """Wrappers such as Lookahead often skip `Optimizer.__init__`, and then no step hook ever runs."""
    for member in optimizers.members:
        if not (hasattr(member, "_optimizer_step_pre_hooks") and getattr(type(member).step, "hooked", False)):
            return f"{type(member).__name__} has no step hooks, and may keep its own copy of the weights"
    return None
