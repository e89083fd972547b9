"""Carries out the policy's decisions during one fit, and contains whatever goes wrong."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from hybrid_opt.callback import faults, snapshot
from hybrid_opt.callback.batches import Kept, Pool, copy_batch, sample_count
from hybrid_opt.callback.replay import Evaluate, Replay
from hybrid_opt.callback.state import State
from hybrid_opt.callback.support import all_params, coupled_decay
from hybrid_opt.callback.swap import Swap
from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.vectors import flatten, visiting
from hybrid_opt.policy.controller import Verdict
from hybrid_opt.policy.monitor import WINDOW
from hybrid_opt.reporting.reporter import Reporter
from hybrid_opt.solver.rewind import rewound

# Forward, backward (two) and the update.
_PASSES_OF_AN_ADAM_STEP = 4.0
# The copy of the first weights is let go after this many steps.
_LATEST_REWIND = 2000


class Driver:
    def __init__(self, state: State, replay: Replay, optimizer: Optimizer, reporter: Reporter) -> None:
        self.state, self.replay, self.optimizer, self.reporter = state, replay, optimizer, reporter
        self.swap = Swap(optimizer)
        self.pool: Pool | None = None
        self._accumulation, self._batches_seen, self._backward_calls = 1, 0, 0
        self._stated_length = math.inf
        self._fingerprint: float | None = None
        self._warned = False
        if state.controller.mode == "auto" and state.controller.step == 0:
            everything = all_params(self.optimizer)
            state.first_positions = [i for i, param in enumerate(everything) if param.requires_grad]
            if state.first_positions and not any(map(is_lazy, everything)):
                state.first_weights = flatten([everything[i].cpu() for i in state.first_positions])

    @property
    def params(self) -> list[Tensor]:
        everything = all_params(self.optimizer)
        return [everything[position] for position in self.state.positions]

    def _trainable_positions(self) -> list[int]:
        """A frozen parameter, or one whose learning rate is zero, stays put."""
        flags = [p.requires_grad and g.get("lr") != 0 for g in self.optimizer.param_groups for p in g["params"]]
        return [position for position, trainable in enumerate(flags) if trainable]

    def start_epoch(self, length: float, accumulation: int) -> None:
        self.pool, self._accumulation, self._batches_seen = None, accumulation, 0
        self._stated_length = length
        if math.isfinite(length):
            self.state.epoch_length = length

    def end_epoch(self, complete: bool) -> None:
        if complete and self._batches_seen and not math.isfinite(self._stated_length):
            self.state.epoch_length = self._batches_seen
        self._fingerprint = self._weights_fingerprint() if self.state.controller.guarding else None

    def before_batch(self, batch: Any, index: int) -> None:
        controller = self.state.controller
        self._release_if_overwritten()
        self._batches_seen, self._backward_calls = self._batches_seen + 1, 0
        # Under manual optimization, a plain backward() shows the loss to no hook.
        closing = controller.step % WINDOW == WINDOW - 1
        if closing and not self.state.readings.losses and not self.replay.module.automatic_optimization:
            self._read_loss(batch, index)
        if controller.stepping or controller.probe_due or controller.guarding:
            self._contained(lambda: self._act(batch, index))
        elif self.pool or self.state.engine.stepper:
            self.pool = self.state.engine.stepper = None
        self.swap.scale = controller.adam_scale

    def after_backward(self) -> None:
        self._backward_calls += 1
        controller = self.state.controller
        if self._backward_calls > 1 and not (self.replay.loss_fn or controller.disabled or controller.mode == "off"):
            self.swap.pending = None
            self._fall_back(faults.SEVERAL_BACKWARD_CALLS, permanent=True)
        if self.swap.pending:
            self.swap.note_gradients(self.swap.pending[0])

    def after_batch(self, advanced: int, log_interval: int) -> None:
        """`advanced` is the change in `global_step`, which also counts a step that fp16 overflow has skipped."""
        controller = self.state.controller
        taken, replaced = self.swap.collect()
        if not (steps := max(advanced, taken)):
            return
        self.swap.pending = None
        step = controller.step
        controller.on_steps(steps, replaced)
        if self.swap.masked and not controller.disabled:
            self._fall_back(faults.MASKED_GRADIENTS, permanent=True)
        self.reporter.step(step, controller, self.state.readings.latest, replaced, log_interval)
        if step // WINDOW != controller.step // WINDOW:
            if controller.handback or controller.step > _LATEST_REWIND:
                self.state.first_weights = None
            controller.on_window(self.state.readings.close_window(self.optimizer, self.state.engine.ranks))

    def settle(self, why: str) -> None:
        """End the guard, on weights that are known to be good."""
        self._release_if_overwritten()
        if self.state.controller.guarding and self.pool:
            self._contained(lambda: self._check(why))
        if self.state.controller.guarding:
            self._apply(self.state.controller.abandon(why))

    def _release_if_overwritten(self) -> None:
        """Weight averaging swaps its own weights in between epochs. They are not ours to roll back."""
        fingerprint, self._fingerprint = self._fingerprint, None
        if fingerprint is not None and fingerprint != self._weights_fingerprint():
            self.state.controller.release("another callback has replaced the weights")
            self._apply("wait")

    def _weights_fingerprint(self) -> float:
        return sum(float(param.detach().sum().nan_to_num()) for param in self.params)

    def _read_loss(self, batch: Any, index: int) -> None:
        def read() -> None:
            with self.replay.session([]) as evaluate:
                if (loss := evaluate(Kept(batch, index, 0))) is not None:
                    self.state.readings.add_loss(loss.detach())

        self._contained(read)

    def _act(self, batch: Any, index: int) -> None:
        state, controller = self.state, self.state.controller
        if self.pool is None:
            (samples,) = state.engine.ranks.mean_of(sample_count(batch))
            # The first probe of a monitored run does not wait for batches to gather.
            judging = controller.mode == "auto" or (controller.mode == "monitor" and controller.counts.probes > 0)
            self.pool = Pool(samples, state.epoch_length, judging, state.grouped)
        self.pool.add(Kept(copy_batch(batch), index, state.engine.draw_seed()), rolling=not controller.phase)
        if self.swap.pending or not self.pool.ready or any(map(is_lazy, all_params(self.optimizer))):
            return
        if (positions := self._trainable_positions()) != state.positions:
            if controller.guarding:
                self._check("the trainable parameters changed")
            state.positions, state.engine.stepper = positions, None
        state.engine.decay = coupled_decay(self.optimizer)
        if controller.check_due:
            self._check()
        if positions and (controller.probe_due or controller.stepping):
            with self.replay.session(self.params) as evaluate:
                self._probe_and_step(evaluate, self.pool)
            if controller.phase and not controller.phase.steps:
                self._apply("keep")

    def _probe_and_step(self, evaluate: Evaluate, pool: Pool) -> None:
        engine, controller, params = self.state.engine, self.state.controller, self.params
        probing = controller.probe_due
        # In "always" mode the first step has one batch, which cannot show whether batches differ.
        if probing or engine.stepper is None or (controller.counts.probes == 1 and not controller.phase):
            engine.begin(evaluate, params, pool, self.state.epoch_length == 1, controller.wants_layers)
        objective = engine.objective(evaluate, params, pool)
        probe, finding = engine.probe(objective)
        judged = probing and pool.has_reference and not engine.exact
        proposal = engine.propose(objective, probe) if judged else None
        if proposal:
            held_out = engine.compare(evaluate, params, pool, proposal[0], is_older=False)
            finding = replace(finding, held_out_gain=held_out.gain - 2 * held_out.error)
        if probing:
            controller.on_probe(finding, self._in_adam_steps(engine.passes + objective.passes))
        move = None
        if controller.stepping:
            if probing and (start := self._rewound_start(evaluate, objective, pool)) is not None:
                engine.forget()
                with visiting(params, start):
                    proposal = engine.propose(objective, engine.probe(objective)[0])
                controller.on_proposal(moved=True)
            point, record = proposal or engine.propose(objective, probe)
            engine.ranks.agree()
            self.swap.pending, move = (params, point), (record.step_size, record.step_norm)
            controller.on_proposal(moved=record.step_norm > 0)
        engine.passes += objective.passes
        self.reporter.curvature(controller.step, finding, move)

    def _rewound_start(self, evaluate: Evaluate, objective: Objective, pool: Pool) -> Tensor | None:
        state = self.state
        if state.first_weights is None or state.engine.exact or state.positions != state.first_positions:
            return None
        if (start := rewound(objective, state.first_weights)) is None:
            return None
        comparison = state.engine.compare(evaluate, objective.params, pool, start, is_older=False)
        return start if state.controller.on_rewind(comparison) else None

    def _check(self, ending: str | None = None) -> None:
        assert self.pool is not None
        assert self.state.snapshot is not None
        with self.replay.session(self.params) as evaluate:
            comparison = self.state.engine.compare(
                evaluate, self.params, self.pool, self.state.snapshot["weights"], is_older=True
            )
        self.state.engine.ranks.agree()
        self._apply(self.state.controller.on_check(comparison, ending))

    def _apply(self, verdict: Verdict) -> None:
        state, arguments = self.state, (self.replay.module, self.optimizer, self.params)
        if verdict == "restore" and state.snapshot:
            snapshot.restore(state.snapshot, *arguments)
            state.engine.shorten_steps()
        if not state.controller.guarding:
            state.snapshot = None
        elif verdict == "keep":
            taken = snapshot.take(*arguments)
            state.engine.ranks.agree()
            state.snapshot = taken

    def _contained(self, action: Callable[[], None]) -> None:
        """The user's own errors and Ctrl-C propagate. After anything else, every rank goes on with Adam."""
        engine = self.state.engine
        try:
            with engine.ranks.together():
                action()
        except Exception as error:
            self.swap.pending = None
            self._recover(faults.assess(error, engine.ranks))
        self.state.controller.on_work(self._in_adam_steps(engine.passes))
        engine.passes = 0.0

    def _recover(self, fault: faults.Fault) -> None:
        if not fault.skipped:
            self.state.grouped &= not fault.crowded
            self.pool = None
            self._fall_back(fault.cause, fault.permanent)
        elif self.state.controller.check_due:
            # The reference batches may be the skipped ones.
            self.pool = None

    def _fall_back(self, cause: str, permanent: bool) -> None:
        outlook = "for the rest of this fit" if permanent else "and SigmaSVD will be tried again later"
        reason = f"SigmaSVD could not step: {cause}. Training goes on with its own optimizer {outlook}."
        self._apply(self.state.controller.on_fault(reason, permanent))
        if not self._warned:
            self._warned = True
            warnings.warn(f"HybridOptimization: {reason}", RuntimeWarning, stacklevel=2)

    def _in_adam_steps(self, passes: float) -> float:
        """Averaged, since ranks can take different routes to the same product."""
        return self.state.engine.ranks.mean_of(passes)[0] / (_PASSES_OF_AN_ADAM_STEP * self._accumulation)
