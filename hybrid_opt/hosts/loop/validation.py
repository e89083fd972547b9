"""The user's `validate` function, as the guard's metric."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

from torch import Tensor

from hybrid_opt.errors import PeerStoppedError, UsageError
from hybrid_opt.hosts.loop import wrappers
from hybrid_opt.hosts.loop.host import LoopHost
from hybrid_opt.policy.validation_state import ValidationState
from hybrid_opt.policy.validator import Metric, ValidationError, Validator
from hybrid_opt.runtime.batches import sample_count
from hybrid_opt.runtime.isolation import isolated
from hybrid_opt.runtime.runtime import Runtime

Validate = Callable[[Any], float | Tensor]


class FunctionValidator(Validator):
    """`latest` is the value of the user's own latest validation."""

    def __init__(self, host: LoopHost, validate: Validate | None, metric: Metric, is_declined: bool) -> None:
        self._host, self._validate, self.metric, self.is_declined = host, validate, metric, is_declined
        self.latest, self.is_possible = math.nan, validate is not None

    def begin(self, runtime: Runtime, state: ValidationState, wanted: bool) -> None:
        self._runtime, self.active = runtime, wanted and self.is_possible and not self.is_declined
        if self.active:
            state.metric = self.metric.name, self.metric.sign

    def call(self) -> float:
        assert self._validate is not None
        value = self._validate(self._host.wrapped)
        if isinstance(value, Tensor) and value.numel() == 1:
            return float(value.detach())
        if isinstance(value, bool) or not isinstance(value, Real):
            raise UsageError(
                f"validate must return one number, lower being better, but it returned {type(value).__name__}. "
                "Return the validation loss, or the negative of a score."
            )
        return float(value)

    def measure(self) -> float:
        runtime, model, sizes = self._runtime, self._host.model, list[int]()
        trained: list[Tensor] = [param for param in model.parameters() if param.requires_grad]
        counting = model.register_forward_pre_hook(
            lambda _, *given: sizes.append(sample_count(given)), with_kwargs=True
        )
        try:
            with (
                counting,
                runtime.ranks.together(),
                wrappers.without_exchanges(self._host.wrapped),
                isolated(model, self._host.device, trained) as reset,
                reset(0),
            ):
                value = self.call()
        except (PeerStoppedError, UsageError):
            raise
        except Exception as error:
            raise ValidationError(repr(error)) from error
        runtime.spend(runtime.state.prices.validation(sizes))
        return math.inf if math.isnan(value := self._signed(value)) else value

    def real_value(self) -> float:
        return self._signed(self.latest)

    def _signed(self, value: float) -> float:
        return self._runtime.ranks.mean_of(self.metric.sign * value)[0]
