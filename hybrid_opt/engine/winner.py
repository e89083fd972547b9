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
    """`groups` has the settings of each of the user's groups that it steps, by the index of theirs."""

    runtime: Runtime
    kind: type
    groups: dict[int, Group]
    warm_up: int = 0
    parameters: str = "model.parameters()"

    @classmethod
    def of(cls, runtime: Runtime, method: Method, arm: Arm) -> "Winner | None":
        """None where no one optimizer takes such steps."""
        members, theirs = runtime.optimizers.members, runtime.optimizers.groups
        if not isinstance(method, FirstOrder) or not members:
            return None
        annealing = runtime.state.annealing
        peaks = annealing.peaks if annealing else [float(one.get("initial_lr") or rate_of(one)) for one in theirs]
        if isinstance(method, Rotated | Candidate):
            rates = runtime.rates_for_others()
            peaks = [(method.learning_rate(arm) or 0.0) * rate / (max(rates) or 1.0) for rate in rates]
        if isinstance(method, Rotated):
            return cls(runtime, RotatedAdam, _rotated_groups(runtime, arm, peaks))
        if isinstance(method, Candidate):
            own = method.optimizer
            found = {i: _settings(own, one, peaks[i]) for i, one in zip(method.sources, own.param_groups, strict=True)}
            takes_matrices = method.leaves_some and all(p.ndim == 2 for one in own.param_groups for p in one["params"])
            parameters = "[p for p in model.parameters() if p.ndim == 2]" if takes_matrices else cls.parameters
            return cls(runtime, type(own), found, candidate.WARM_UP, parameters)
        if len(members) > 1:
            return None
        own = stepping(members[0])
        found = {i: _settings(own, group, arm.rate * peaks[i]) for i, group in enumerate(theirs)}
        return cls(runtime, type(own), found)

    @property
    def _steps(self) -> int | None:
        """Those over which the rate has decayed."""
        return round(end) if self.runtime.state.annealing and (end := self.runtime.end) < math.inf else None

    @property
    def values(self) -> dict[str, Any]:
        """`settings` are those of the fastest group. `groups` is there only where they differ."""
        groups = list(self.groups.values())
        fastest = max(groups, key=rate_of)
        differing = [key for key in fastest if any(group.get(key) != fastest[key] for group in groups)]
        defaults = {name: _as_json(one.default) for name, one in inspect.signature(self.kind).parameters.items()}
        settings = {key: value for key, value in fastest.items() if key == "lr" or value != defaults.get(key)}
        settings |= {"total_steps": self._steps} if self.kind is RotatedAdam and self._steps else {}
        own = [{key: group[key] for key in differing if key in group} for group in groups]
        return {"optimizer": self.kind.__name__, "settings": settings} | ({"groups": own} if differing else {})

    @property
    def code(self) -> list[str]:
        values, name, steps = self.values, self.kind.__name__, self._steps
        settings = "".join(f", {key}={value!r}" for key, value in values["settings"].items())
        lines = [f"from {home} import {name}"] if (home := _home(self.kind)) else []
        theirs, trained = self.runtime.optimizers, {p for p in self.runtime.model.parameters() if p.requires_grad}
        if "groups" not in values and trained <= set(theirs.params):
            lines.append(f"optimizer = {name}({self.parameters}{settings})")
        else:
            owns = zip(self.groups, values.get("groups") or [{}] * len(self.groups), strict=True)
            listed = (f"{{'params': optimizer.param_groups[{i}]['params'], **{own}}}" for i, own in owns)
            lines.append(f"optimizer = {name}([{', '.join(listed).replace(', **{}', '')}]{settings})")
        factors = [f"(step + 1) / {self.warm_up}"] if self.warm_up else []
        factors += [f"({steps} - step) / {DECAY_SHARE * steps:g}"] if steps else []
        if factors and self.kind is not RotatedAdam:
            schedule = f"torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min(1, {', '.join(factors)}))"
            lines.append(f"scheduler = {schedule}  # step it after every optimizer step")
        return lines


def _rotated_groups(runtime: Runtime, arm: Arm, rates: list[float]) -> dict[int, Group]:
    coupled, rank = runtime.optimizers.coupled_decay(), max(arm.state.ranks)
    return {
        i: {
            "lr": float(figure(rates[i])),
            "weight_decay": 0.0 if group["params"][0] in coupled else float(group.get("weight_decay") or 0.0),
            "rank": "auto" if rank == RANK else rank,
        }
        for i, group in enumerate(runtime.optimizers.groups)
        if group["params"]
    }


def _settings(optimizer: Optimizer, group: Group, rate: float) -> Group:
    """The constructor's arguments, as far as a group or an attribute shows them."""
    known = vars(optimizer) | group | ({"lr": float(figure(rate))} if group.get("lr") is not None else {})
    found = {name: _as_json(known[name]) for name in inspect.signature(type(optimizer)).parameters if name in known}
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
