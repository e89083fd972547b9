"""Changing what the user's optimizer step does, without changing when it runs.

The optimizer always steps, so `global_step`, schedulers and checkpoints stay right, and its moments keep up with the
gradients while another method moves the weights. The result of one of torch's own steps is overwritten. Any other
step may project the weights, so there the method's result is written first, and the step runs at a rate of zero.
In a race, torch's own step is not shown the gradients that a method has used, so it has nothing to do.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import compress, count
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from hybrid_opt.curvature.vectors import as_real, stacked
from hybrid_opt.engine.containment import Containment
from hybrid_opt.methods.method import Arm, FirstOrder
from hybrid_opt.runtime import audit
from hybrid_opt.runtime.clipping import Clipping
from hybrid_opt.runtime.optimizers import Group, ascends, differentiates, has_stock_step, is_stock
from hybrid_opt.runtime.runtime import Runtime


@dataclass
class Pending:
    """The next weights, by parameter. `partial` says that other parameters are to stay put."""

    targets: dict[Tensor, Tensor]
    partial: bool
    shrinkage: dict[Tensor, float]
    got: dict[Tensor, Tensor | None] = field(default_factory=dict)
    stepped: set[Optimizer] = field(default_factory=set)

    def target(self, param: Tensor) -> Tensor:
        decays = param in self.shrinkage and self.got.get(param, param.grad) is not None
        return self.targets[param] * self.shrinkage[param] if decays else self.targets[param]


@dataclass
class Outcome:
    """Of a batch: the rounds in which every optimizer stepped, and whether another method's step replaced one.

    `objections` holds the parameters that methods must leave alone from now on, and why.
    """

    rounds: int = 0
    replaced: bool = False
    objections: dict[Tensor, str] = field(default_factory=dict)
    # Whether some of the optimizers stepped and others did not.
    uneven: bool = False
    # Whether an optimizer of the user's own kind got gradients with a graph, which no write to the weights may precede.
    differentiates: bool = False


class UpdateOverride:
    """Puts `pending` in place of the next step's result, or lets a first-order method step, or multiplies the learning
    rate by `scale`.

    Until a step of the user's own kind has been observed, it runs at its real rate, to show what it leaves out.
    """

    def __init__(self, runtime: Runtime, containment: Containment) -> None:
        self._containment, self._holds_signals = containment, False
        # Whether the steps are those of the fit, and not of a finder inside it.
        self.is_listening: Callable[[], bool] = lambda: True
        optimizers = self._optimizers = runtime.optimizers
        self._runtime, self._ranks, self._state = runtime, runtime.ranks, runtime.state
        # The optimizer's own rate as an arm, whether a race is on, and whether to look at what follows this step.
        self._rate, self._racing, self._watches = 1.0, False, False
        self._hidden: dict[Tensor, Tensor | None] = {}
        self._norms: dict[Optimizer, dict[Tensor, Tensor]] = {}
        self._method: tuple[FirstOrder, Arm] | None = None
        # The weights from which that method steps, once the optimizer has had its turn.
        self._starts: dict[Tensor, Tensor] = {}
        self.scale = 1.0
        self.failure: Exception | None = None
        self.pending: Pending | None = None
        self._outcome, self._depth, self._steps = Outcome(), 0, dict.fromkeys(optimizers.members, 0)
        self._rates: list[tuple[Group, Any]] = []
        # Where a result was written first: the weights before that, and after.
        self._origins: dict[Tensor, Tensor] = {}
        self._written: dict[Tensor, Tensor] = {}
        self._flags: list[tuple[Tensor, str, Tensor]] = []
        self._handles: list[Any] = []
        self._met: set[Optimizer] = set()
        self._raw: audit.RawGradients | None = None

    def attach(self) -> None:
        for member in self._optimizers.members:
            self._handles += [member.register_step_pre_hook(self._enter), member.register_step_post_hook(self._leave)]

    def remove(self) -> None:
        self.cancel()
        for handle in self._handles:
            handle.remove()
        self._unwind()
        self._release_signals()

    @property
    def has_stepped(self) -> bool:
        """Whether the weights have moved since the books were last kept."""
        return any(self._steps.values())

    def propose(self, targets: dict[Tensor, Tensor], decays: bool) -> None:
        self.cancel()
        partial = len(targets) < len(self._state.positions)
        self.pending = Pending(targets, partial, self._optimizers.shrinkage() if decays else {})
        self._norms = {member: _norms(member) for member in self._optimizers.members}

    def arm(
        self, scale: float, method: FirstOrder | None, arm: Arm, racing: bool = False, watches: bool = False
    ) -> None:
        """Call this before each batch, outside any replay."""
        self.scale, self._method = scale, (method, arm) if method else None
        self._rate, self._racing, self._watches = arm.rate if racing and not method else 1.0, racing, watches
        if self.pending or watches:
            self._raw = self._raw or audit.RawGradients()
            self._raw.watch(list(self.pending.targets) if self.pending else self._runtime.weights.params)

    def cancel(self) -> None:
        self._take_raw()
        self.pending, self._norms = None, {}

    def _take_raw(self) -> audit.RawGradients | None:
        raw, self._raw = self._raw, None
        if raw:
            raw.remove()
        return raw

    def take_plain_step(self) -> bool:
        """In place of `collect`, if each optimizer has taken one step of its own and nothing else has happened."""
        if is_plain := not (self._depth or self._holds_signals) and set(self._steps.values()) == {1}:
            self._steps = dict.fromkeys(self._steps, 0)
        return is_plain

    def collect(self) -> Outcome:
        self._unwind()
        self._release_signals()
        outcome, self._outcome = self._outcome, Outcome()
        counts = sorted(self._steps.values()) or [0]
        outcome.rounds, outcome.uneven = counts[0], counts[0] != counts[-1]
        self._steps = dict.fromkeys(self._steps, 0)
        if self._flags:
            self._judge(outcome)
        self._origins = {}
        return outcome

    @contextmanager
    def muted(self) -> Iterator[None]:
        """Saving a sharded optimizer may make it take a step, of length zero."""
        listening, self.is_listening = self.is_listening, lambda: False
        try:
            yield
        finally:
            self.is_listening = listening

    def _enter(self, optimizer: Optimizer, args: Any, kwargs: Any) -> tuple[Any, Any] | None:
        return self._contained(self._before, optimizer, args, kwargs) if self.is_listening() else None

    def _leave(self, optimizer: Optimizer, args: Any, kwargs: Any) -> None:
        if self._depth:
            self._contained(self._after, optimizer)

    def _contained(self, action: Callable[..., Any], *arguments: Any) -> Any:
        """After a fault, the optimizer's step is its own."""
        result = self._containment.in_step(action, *arguments)
        if self._containment.fault:
            self.cancel()
            self._unwind()
            self._method, self.scale = None, 1.0
        return result

    def _unwind(self) -> None:
        """A step that has raised never reaches its second hook."""
        self._depth = 0
        self._restore()

    def _restore(self) -> None:
        self._restore_rates()
        hidden, self._hidden = self._hidden, {}
        for param, gradient in hidden.items():
            param.grad = gradient

    def _release_signals(self) -> None:
        if self._holds_signals:
            self._holds_signals = False
            self._containment.signals.release()

    def _before(self, optimizer: Optimizer, args: Any, kwargs: Any) -> tuple[Any, Any] | None:
        # A subclass that calls super().step fires the hooks twice.
        self._depth += 1
        if self._depth > 1 or not (self.pending or self._method or self.scale != 1 or self._state.annealing):
            return None
        if kwargs.get("closure"):
            return args, kwargs | {"closure": self._then_prepare(optimizer, kwargs["closure"])}
        if len(args) > 1 and callable(args[1]):
            return (args[0], self._then_prepare(optimizer, args[1]), *args[2:]), kwargs
        self._prepare(optimizer, first=True)
        return None

    def _then_prepare(self, optimizer: Optimizer, closure: Callable[[], Any]) -> Callable[[], Any]:
        """The user's code runs inside the closure. It must see its own learning rate, and may change the weights."""
        calls = count()

        def wrapped() -> Any:
            self._restore_rates()
            try:
                loss = closure()
            except BaseException:
                self._unwind()
                raise
            self._contained(self._prepare, optimizer, next(calls) == 0)
            return loss

        return wrapped

    def _prepare(self, optimizer: Optimizer, first: bool) -> None:
        # Until the books are kept, a checkpoint would hold a step that is half taken.
        self._containment.signals.holds += not self._holds_signals
        self._holds_signals = True
        if (self.pending or self._method) and differentiates(optimizer):
            self._outcome.differentiates, self._method = True, None
            self.cancel()
        if (norms := self._norms.pop(optimizer, None)) is not None:
            self._note_moves(optimizer, norms)
        if first and self._raw:
            self._note_clipping(self._raw, optimizer)
        if not (self.pending or self._method):
            self._scale_rates(optimizer.param_groups, self.scale)
        elif _writes_first(optimizer):
            if first:
                self._write_first(optimizer)
            groups = [group for group in optimizer.param_groups if self.pending or not ascends(group)]
            self._scale_rates(groups, 1.0 if self._observes(optimizer) else 0.0)
        elif self.pending and self.pending.partial:
            self._scale_rates(optimizer.param_groups, 0.0)
        elif not self.pending and self._racing:
            used = self._update(optimizer, getattr(optimizer, "grad_scale", None))
            self._hidden = {param: param.grad for param in used}
            for param in used:
                param.grad = None
            self._scale_rates(optimizer.param_groups, 1.0)
        elif not self.pending and first:
            self._starts = _copies(list(self._stepped(optimizer).values()))

    def _note_moves(self, optimizer: Optimizer, before: dict[Tensor, Tensor]) -> None:
        """By the user's code, since the last step or since this one was prepared. That would overwrite them."""
        now = _norms(optimizer)
        params = [param for param in now if param in before]
        flags = stacked([before[param] != now[param] for param in params]).tolist() if params else []
        moved = list(compress(params, self._ranks.mean_of(*flags)))
        self._outcome.objections |= dict.fromkeys(moved, audit.MOVED)
        if self.pending and any(param in self.pending.targets for param in moved):
            self.cancel()

    def _note_clipping(self, raw: audit.RawGradients, optimizer: Optimizer) -> None:
        """Wherever the user's own code does it, so that shadows can do the same."""
        scaler, params = self._runtime.host.scaler, list(self.pending.targets if self.pending else raw.params)
        whole = len(params) == len(self._state.positions) and len(self._steps) == 1 and not self._optimizers.is_sharded
        # A fused optimizer has yet to unscale its gradients, so nothing can have clipped them.
        if whole and self._runtime.host.clipping == Clipping() and getattr(optimizer, "grad_scale", None) is None:
            before = raw.averaged(params, self._ranks)
            before = [part / scaler.get_scale() for part in before] if scaler else before
            after = [audit.dense(param.grad) for param in params if param.grad is not None]
            self._state.clipping = Clipping.between(before, after) or self._state.clipping
        if not self.pending:
            self._take_raw()

    def _write_first(self, optimizer: Optimizer) -> None:
        own = [p for group in optimizer.param_groups for p in group["params"] if p.requires_grad and p.numel()]
        if self.pending:
            own = [param for param in own if param in self.pending.targets]
            self._origins |= _copies(own)
            if any(param.grad is not None for param in self.pending.targets):
                _put({param: self.pending.target(param) for param in own})
        else:
            self._origins |= _copies(own) if self._observes(optimizer) else {}
            # A fused optimizer has yet to unscale its gradients.
            self._update(optimizer, getattr(optimizer, "grad_scale", None))
        if self.pending or self._observes(optimizer):
            self._written = _copies(own)

    def _observes(self, optimizer: Optimizer) -> bool:
        return not (self._state.observed or has_stock_step(optimizer))

    def _after(self, optimizer: Optimizer) -> None:
        self._depth -= 1
        if self._depth:
            return
        self._steps[optimizer] += 1
        if optimizer not in self._met:
            self._met.add(optimizer)
            self._outcome.differentiates |= differentiates(optimizer)
        if self.pending or self._method or self._rates:
            self._finish(optimizer)
        if self._watches:
            self._norms[optimizer] = _norms(optimizer)

    def _finish(self, optimizer: Optimizer) -> None:
        self._restore()
        written, self._written = self._written, {}
        observed = self._observes(optimizer)
        test, cause = (audit.held_still, audit.MASKED_STEP) if observed else (audit.displaced, audit.PROJECTED)
        self._flags += [(param, cause, test(value, param)) for param, value in written.items()]
        if pending := self.pending:
            own = [param for group in optimizer.param_groups for param in group["params"]]
            # Another optimizer's turn may come after this one's zero_grad.
            copied = len(self._steps) > 1
            pending.got |= {p: p.grad.clone() if copied and p.grad is not None else p.grad for p in own}
            pending.stepped.add(optimizer)
            if len(pending.stepped) == len(self._steps):
                self._replace(pending)
        elif self._method and not (self._racing or _writes_first(optimizer)):
            starts, self._starts = self._starts, {}
            _put(starts)
            self._update(optimizer)

    def _replace(self, pending: Pending) -> None:
        raw, params = self._take_raw() or audit.RawGradients(), list(pending.targets)
        self.cancel()
        # With no gradients at all, training_step has asked to skip this batch.
        if all(pending.got[param] is None for param in params):
            return
        self._outcome.replaced = True
        with torch.autocast(params[0].device.type, enabled=False):
            flags = audit.altered(raw.averaged(params, self._ranks), [pending.got[p] for p in params])
        self._flags += [(param, audit.ALTERED, flag) for param, flag in zip(params, flags, strict=True)]
        self._judge(self._outcome)
        if self._outcome.replaced:
            _put({param: pending.target(param) for param in params if param not in self._origins})

    def _judge(self, outcome: Outcome) -> None:
        """A projection has been respected already. Anything else undoes the step."""
        flags, self._flags = self._flags, []
        self._state.observed |= any(cause == audit.MASKED_STEP for _, cause, _ in flags)
        raised = self._ranks.mean(stacked([flag for _, _, flag in flags]).float()).tolist()
        found = [(param, cause) for (param, cause, _), share in zip(flags, raised, strict=True) if share]
        outcome.objections |= dict(found)
        if any(cause != audit.PROJECTED for _, cause in found):
            outcome.replaced = False
            _put(self._origins)

    def _stepped(self, optimizer: Optimizer) -> dict[int, Tensor]:
        """By position. Sparse gradients are left to the optimizer."""
        assert self._method is not None
        params = self._optimizers.params
        chosen = ((position, params[position]) for position in self._method[0].positions(optimizer))
        return {position: param for position, param in chosen if param.grad is not None and not param.grad.is_sparse}

    def _update(self, optimizer: Optimizer, loss_scale: Tensor | None = None) -> list[Tensor]:
        """Returns the parameters that the method has stepped."""
        assert self._method is not None
        (method, arm), stepped = self._method, self._stepped(optimizer)
        found = {position: param.grad.detach() for position, param in stepped.items() if param.grad is not None}
        try:
            found = found if loss_scale is None else {i: part / loss_scale for i, part in found.items()}
            # A fused optimizer is called even when the scaled gradients have overflowed.
            if isinstance(overflow := getattr(optimizer, "found_inf", None), Tensor):
                method.update_unless(overflow, arm, found)
            else:
                method.update(arm, found)
        except Exception as error:
            self.failure = error
            return []
        self._outcome.replaced |= bool(found)
        return list(stepped.values())

    def _scale_rates(self, groups: list[Group], scale: float) -> None:
        rates = self._runtime.optimizer_rates(self._rate, scale)
        self._rates = [(group, group["lr"]) for group in groups if id(group) in rates]
        for group, _ in self._rates:
            group["lr"] = rates[id(group)]

    def _restore_rates(self) -> None:
        for group, rate in self._rates:
            group["lr"] = rate
        self._rates = []


def _norms(optimizer: Optimizer) -> dict[Tensor, Tensor]:
    """Any projection changes them."""
    params = (param for group in optimizer.param_groups for param in group["params"] if param.requires_grad)
    return {param: as_real(param.detach()).norm().float().nan_to_num() for param in params}


def _writes_first(optimizer: Optimizer) -> bool:
    return not is_stock(optimizer) and all(group.get("lr") is not None for group in optimizer.param_groups)


def _copies(params: list[Tensor]) -> dict[Tensor, Tensor]:
    return {param: as_real(param.detach()).clone() for param in params}


@torch.no_grad()
def _put(values: dict[Tensor, Tensor]) -> None:
    for param, value in values.items():
        as_real(param).copy_(value)
