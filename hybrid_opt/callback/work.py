"""Opens sessions, and turns what they cost into Adam steps."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from hybrid_opt.callback.guard import Guard
from hybrid_opt.callback.optimizers import Optimizers
from hybrid_opt.callback.prices import REPLAYED, Brake
from hybrid_opt.callback.replay import Replay
from hybrid_opt.callback.session import Session
from hybrid_opt.callback.state import State
from hybrid_opt.curvature.ranks import Ranks


class Work:
    """`seconds` have been counted and not yet taken. There is no `brake` where a run must repeat."""

    def __init__(self, state: State, guard: Guard, replay: Replay, optimizers: Optimizers, ranks: Ranks) -> None:
        self._controller, self._engine, self._guard = state.controller, state.engine, guard
        self._replay, self._optimizers, self._ranks = replay, optimizers, ranks
        self.accumulation, self.seconds = 1, 0.0
        self.brake = None if torch.are_deterministic_algorithms_enabled() else Brake(ranks)

    @contextmanager
    def session(self) -> Iterator[Session]:
        params, pool = self._guard.free_params, self._guard.pool
        assert pool is not None
        controller = self._controller
        decay = self._optimizers.penalties(controller.budget.length(controller.step))
        with self._replay.session(params) as evaluate:
            session = Session(evaluate, params, pool, self._ranks, decay, self._engine.prices, controller.monitor.floor)
            try:
                session.price()
                yield session
            finally:
                self.seconds += session.seconds

    @property
    def step_seconds(self) -> float:
        """An Adam step, in the counted seconds of a replay."""
        prices = self._engine.prices
        return prices.adam_step(self.accumulation) / prices.corrections.get(REPLAYED, 1.0)

    def in_adam_steps(self, seconds: float) -> float:
        """Averaged, since ranks can take different routes to the same product."""
        return self._ranks.mean_of(seconds)[0] / self.step_seconds

    def of_validation(self, sizes: list[int]) -> float:
        """Count one with batches of these sizes."""
        self.seconds += (seconds := self._engine.prices.validation(sizes))
        return self.in_adam_steps(seconds)

    def take(self) -> float:
        work, self.seconds = self.in_adam_steps(self.seconds), 0.0
        if self.brake:
            self.brake.replayed(work)
        return work

    def correct(self) -> list[tuple[str, float, float]]:
        """Apply the brake's findings to later counts, and return them."""
        found, corrections = self.brake.close_window() if self.brake else [], self._engine.prices.corrections
        for kind, ratio, _ in found:
            corrections[kind] = ratio * corrections.get(kind, 1.0)
        return found
