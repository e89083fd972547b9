"""The arguments and the results that all hosts share."""

import copy
import os
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Literal, get_args

from hybrid_opt.causes.cause import Cause
from hybrid_opt.curvature.sketches import UserSubspace
from hybrid_opt.engine.state import Settings, State
from hybrid_opt.methods.choice import Choice, Entrant
from hybrid_opt.policy.events import Event, TrialRecord
from hybrid_opt.reporting.verdict import summary

Mode = Literal["auto", "fast", "monitor", "always"]
Record = bool | str | os.PathLike[str] | None


def checked_settings(
    mode: Mode,
    subspace: str | UserSubspace,
    coarse_dim: int | float | None,
    rank: int | None,
    seed: int,
    patience: int,
    record: Record,
    budget: float | None,
    candidates: Sequence[Entrant] | None,
    compare: bool,
) -> Settings:
    if mode not in get_args(Mode):
        raise ValueError(f"mode must be one of {get_args(Mode)}, not {mode!r}")
    if not isinstance(seed, int) or not 0 <= seed < 2**63:
        raise ValueError(f"seed must be a whole number of at least 0, not {seed!r}")
    if not isinstance(patience, int) or patience < 1:
        raise ValueError(f"patience must be a number of steps of at least 1, not {patience!r}")
    if not isinstance(record, bool | str | os.PathLike | None):
        raise TypeError(f"record must be a path, True or None, not {record!r}")
    if budget is not None and (isinstance(budget, bool) or not isinstance(budget, Real) or not budget >= 0):
        raise ValueError(f"budget must be a multiple of the planned steps, such as 2.0, or None, not {budget!r}")
    if not isinstance(compare, bool):
        raise TypeError(f"compare must be True or False, not {compare!r}")
    if compare and mode not in ("auto", "fast"):
        raise ValueError(f'compare=True needs mode="fast" or "auto", not {mode!r}')
    choice = Choice(subspace, coarse_dim, rank, _checked_candidates(candidates, mode))
    return Settings(choice, seed, patience, budget and float(budget), compare)


def _checked_candidates(candidates: Any, mode: str) -> tuple[Entrant, ...]:
    if not isinstance(candidates, list | tuple | None):
        raise TypeError(f"candidates must be a list, not {type(candidates).__name__}. Write candidates=[...]")
    if candidates and mode != "fast":
        raise ValueError(f'candidates race only in mode="fast", not in {mode!r}')
    for one in candidates or ():
        is_winner = isinstance(one, Mapping) and isinstance(one.get("optimizer"), str)
        if not (callable(one) or (is_winner and isinstance(one.get("settings"), Mapping))):
            raise TypeError(
                "Each candidate must be a function from parameter groups to an optimizer, such as "
                f"lambda groups: torch.optim.SGD(groups, lr=0.1), or the winner of an earlier fit, not {one!r}"
            )
    return tuple(candidates or ())


class Results:
    _state: State

    @property
    def events(self) -> list[Event]:
        """Every decision so far, in order."""
        return list(self._state.journal.events)

    @property
    def trials(self) -> list[TrialRecord]:
        """Every trial so far: its `step`, its `arms` (`method`, `rate`, `work`, `score`, `lr`) and its `winner`."""
        return list(self._state.journal.trials)

    @property
    def winner(self) -> dict[str, Any] | None:
        """What led at the end: `optimizer`, its name, and `settings`, its keyword arguments. None until then."""
        return copy.deepcopy(self._state.journal.winner)

    @property
    def causes(self) -> list[Cause]:
        """Why training stalled or was slow, likeliest first: records with `name`, `where`, `evidence` and `advice`."""
        return self._state.findings.causes

    def summary(self) -> dict[str, Any]:
        """`adam_steps`, `sigmasvd_steps`, `probes`, `switches` (both ways), `rollbacks` and `extra_work`.

        `sigmasvd_steps` counts all Newton-type steps, and `factored_steps`, `krylov_steps`, `residual_steps` and
        `secant_steps` say which method took them. `rotated_steps` are counted apart.
        """
        return summary(self._state.journal)
