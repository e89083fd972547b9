"""What led at the end of a fit: as plain values, and as the code that repeats it."""

import inspect
import math
import sys
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from torch.optim import Optimizer

from hybrid_opt.methods import candidate
from hybrid_opt.methods.candidate import Candidate
from hybrid_opt.methods.method import Arm, FirstOrder, Method
from hybrid_opt.methods.rotated import Rotated
from hybrid_opt.optim.rates import DECAY_SHARE
from hybrid_opt.optim.rotated_adam import RotatedAdam
from hybrid_opt.optim.stack import RANK
from hybrid_opt.policy.events import figure
from hybrid_opt.runtime.optimizers import Group, rate_of, stepping
from hybrid_opt.runtime.runtime import Runtime


@dataclass
class Winner:
    """`groups` has the settings of each of its groups. They are the user's groups, unless it `needs_function`."""

    runtime: Runtime
    kind: type
    groups: list[Group]
    warm_up: int = 0
    parameters: str = "model.parameters()"
    # Where only the candidate's own function can make it again, the multiple of that one's rates.
    needs_function: float | None = None
    # Whether its class and its settings are enough to make it again.
    is_plain: bool = True

    @classmethod
    def of(cls, runtime: Runtime, method: Method, arm: Arm) -> "Winner | None":
        """None where no one optimizer takes such steps."""
        members, theirs = runtime.optimizers.members, runtime.optimizers.groups
        if isinstance(method, Rotated):
            return cls(runtime, RotatedAdam, _rotated_groups(runtime, arm, method.learning_rate(arm) or 0.0))
        if isinstance(method, Candidate):
            return cls._of_candidate(method, arm)
        if not isinstance(method, FirstOrder) or len(members) != 1:
            return None
        annealing, own = runtime.state.annealing, stepping(members[0])
        peaks = annealing.peaks if annealing else [float(one.get("initial_lr") or rate_of(one)) for one in theirs]
        pairs = zip(theirs, peaks, strict=True)
        groups = [_settings(own, group, arm.rate * peak) for group, peak in pairs]
        return cls(runtime, type(own), groups, is_plain=_has_plain_settings(own))

    @classmethod
    def _of_candidate(cls, method: Candidate, arm: Arm) -> "Winner":
        own, runtime, shares = method.optimizer, method.runtime, method.shares()
        pairs = zip(own.param_groups, shares, strict=True)
        groups = [_settings(own, one, arm.rate * rate_of(one) * share / (max(shares) or 1.0)) for one, share in pairs]
        made = cls(runtime, type(own), groups, candidate.WARM_UP)
        is_plain = method.sources == list(range(len(runtime.optimizers.groups))) and _has_plain_settings(own)
        matrices = [param for param in runtime.weights.params if param.ndim == 2]
        if is_plain and method.leaves_some and "groups" not in made.values and method.held == set(matrices):
            made.parameters = "[p for p in model.parameters() if p.ndim == 2]"
        elif method.leaves_some or not is_plain:
            made.needs_function = arm.rate
        return made

    @property
    def _steps(self) -> int | None:
        """Those over which the rate has decayed."""
        return round(end) if self.runtime.state.annealing and (end := self.runtime.end) < math.inf else None

    @property
    def values(self) -> dict[str, Any]:
        """`settings` are those of the fastest group. `groups` is there only where they differ, and `module` where
        the name alone would lead to another class.
        """
        fastest = max(self.groups, key=rate_of)
        differing = [key for key in fastest if any(group.get(key) != fastest[key] for group in self.groups)]
        defaults = {name: _as_json(one.default) for name, one in inspect.signature(self.kind).parameters.items()}
        settings = {key: value for key, value in fastest.items() if key == "lr" or value != defaults.get(key)}
        settings |= {"total_steps": self._steps} if self.kind is RotatedAdam and self._steps else {}
        found: dict[str, Any] = {"optimizer": self.kind.__name__, "settings": settings}
        if differing:
            found["groups"] = [{key: group[key] for key in differing if key in group} for group in self.groups]
        return found | ({} if candidate.named(self.kind.__name__) == [self.kind] else {"module": self.kind.__module__})

    @property
    def _uses_groups(self) -> bool:
        """Whether the code takes the parameters from the user's groups, and not from the model."""
        trained = {param for param in self.runtime.model.parameters() if param.requires_grad}
        return "groups" in self.values or not trained <= set(self.runtime.optimizers.params)

    @property
    def names_several_optimizers(self) -> bool:
        return not self.needs_function and self._uses_groups and len(self.runtime.optimizers.members) > 1

    @property
    def code(self) -> list[str]:
        values, name, steps = self.values, self.kind.__name__, self._steps
        factors = [f"(step + 1) / {self.warm_up}"] if self.warm_up else []
        factors += [f"max({steps} - step, 0) / {DECAY_SHARE * steps:g}"] if steps else []
        multiple = f"{self.needs_function:.2g} * " if self.needs_function not in (None, 1) else ""
        schedule = f"torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: {multiple}min(1, {', '.join(factors)}))"
        scheduler = [f"scheduler = {schedule}  # step it after every optimizer step"] * bool(factors)
        if self.needs_function:
            return scheduler
        parameters = self.parameters
        if self._uses_groups:
            # A group that is only added in the course of a fit is not there yet.
            several = self.names_several_optimizers
            theirs = "sum((one.param_groups for one in optimizers), [])" if several else "optimizer.param_groups"
            pairs = f"zip({theirs}, {values.get('groups') or [{}] * len(self.groups)})"
            parameters = f"[dict(own, params=group['params']) for group, own in {pairs}]"
        settings = "".join(f", {key}={value!r}" for key, value in values["settings"].items())
        imports = [f"from {home} import {name}"] if (home := _home(self.kind)) else []
        return [*imports, f"optimizer = {name}({parameters}{settings})", *scheduler * (self.kind is not RotatedAdam)]


def _rotated_groups(runtime: Runtime, arm: Arm, lr: float) -> list[Group]:
    coupled, rank, rates = runtime.optimizers.coupled_decay(), max(arm.state.ranks), runtime.rates_for_others()
    return [
        {
            "lr": float(figure(lr * rate / (max(rates) or 1.0))),
            "weight_decay": 0.0 if coupled.keys() & group["params"] else float(group.get("weight_decay") or 0.0),
            "rank": "auto" if rank == RANK else rank,
        }
        for group, rate in zip(runtime.optimizers.groups, rates, strict=True)
    ]


def _has_plain_settings(optimizer: Optimizer) -> bool:
    """Whether it names its rate and shows each argument that it needs, and all are defaults or JSON values."""
    known, arguments = vars(optimizer) | optimizer.defaults, inspect.signature(type(optimizer)).parameters
    needed = [one for one in arguments.values() if one.default is one.empty and one.kind is not one.VAR_KEYWORD][1:]
    if "lr" not in arguments or any(one.name not in known for one in needed):
        return False
    shown = (one for one in arguments.values() if one.name in known)
    return all(known[one.name] is one.default or _as_json(known[one.name]) is not None for one in shown)


def _settings(optimizer: Optimizer, group: Group, rate: float) -> Group:
    """The rate and the constructor's arguments, as far as a group or an attribute shows them."""
    known = vars(optimizer) | group | ({"lr": float(figure(rate))} if group.get("lr") is not None else {})
    names = [*inspect.signature(type(optimizer)).parameters, "lr"]
    found = {name: _as_json(known[name]) for name in names if name in known}
    return {name: value for name, value in found.items() if value is not None and name != "params"}


def _as_json(value: Any) -> Any:
    """None where JSON has no such value."""
    if isinstance(value, list | tuple):
        return None if None in (items := list(map(_as_json, value))) else items
    return value if type(value) in (bool, int, str) or (type(value) is float and math.isfinite(value)) else None


def _home(kind: type) -> str | None:
    """The shortest name of a module that has the class."""
    names = accumulate(kind.__module__.split("."), lambda package, name: f"{package}.{name}")
    homes = (name for name in names if getattr(sys.modules.get(name), kind.__name__, None) is kind)
    return next((name for name in homes if name != "__main__"), None)
