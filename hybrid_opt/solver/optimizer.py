"""SigmaSVD as a torch optimizer."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal, get_args

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from hybrid_opt.curvature.coarse import SubspaceState, to_coarse
from hybrid_opt.curvature.kernels import twice_differentiable
from hybrid_opt.curvature.objective import Closure, Objective
from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.curvature.residual.subspace import Residual
from hybrid_opt.curvature.sketches import UserSubspace
from hybrid_opt.curvature.spectrum import Decomposition
from hybrid_opt.curvature.subspaces import make_subspace
from hybrid_opt.curvature.vectors import assign
from hybrid_opt.formats import check_format, from_plain, to_plain
from hybrid_opt.solver.least_squares import LeastSquaresState, least_squares_step
from hybrid_opt.solver.rules import FullBatchRule, MiniBatchRule, PaperRule, Rule, RuleState
from hybrid_opt.solver.step import Probe, Stepper, StepRecord

FORMAT = 2


@dataclass
class _Memory(RuleState):
    """Also the number of parameters that it is for, and the average of `count` gradients."""

    size: int = 0
    average: Tensor | None = None
    count: int = 0
    least_squares: LeastSquaresState | None = None


class SigmaSVD(torch.optim.Optimizer):
    """A low-rank Newton step in a subspace: x ← x − t·P·|Q⁻¹|·P'∇f, where Q = P'∇²f·P.

    With a `rank` below `coarse_dim`, this is Algorithm 1 of Tsipinakis, Tigas and Parpas (TMLR 2026). The default keeps
    every eigenvalue, which on a convex problem is their method Sigma.

    >>> x = torch.tensor([3.0, -1.0], requires_grad=True)
    >>> optimizer = SigmaSVD([x])
    >>> loss = optimizer.step(lambda: (x - 2).square().sum())
    >>> x.detach()
    tensor([2., 2.])

    Args:
        subspace: How P is chosen: "uniform", "gaussian", "hashing", "full", "krylov", "factored", "residual", or an
            object with a method `prolongation(gradient, generator)`.
        coarse_dim: N, as a count or as a fraction of the parameters.
        rank: p, the number of eigenvalues kept. None keeps all of them.
        nu: ν, the floor on the eigenvalues' magnitudes.
        alpha: The share of the predicted decrease that the Armijo search demands.
        beta: The factor by which that search shortens t.
        lr: A fixed t in place of the search, for mini-batches.
        momentum: β₁ of a bias-corrected average of gradients, which replaces ∇f. Needs `lr`.
        damping: μ, which adds μ·max|λ| to every magnitude. "auto" takes the callback's steps instead of the paper's.
            So does "residual", for a loss that sums squares, unless it is given `rank`, `lr` or a positive μ.
        tolerance: ε: no Newton step is taken where the squared decrement is at most this.
        convex: Use the eigenvalues as they are, with no floor, and raise if one is not positive.
        decomposition: "eigh", "randomized", or "auto" for the second where N is large and p is small.
        sync: Average over the ranks of torch.distributed, if it is initialized.
        seed: Seeds the optimizer's own generator.

    Attributes:
        last_step: The `StepRecord` of the latest step.
        converged: Whether the latest step stayed put and the whole gradient vanishes, not just its part in P.
    """

    def __init__(
        self,
        params: ParamsT,
        subspace: str | UserSubspace = "uniform",
        coarse_dim: int | float | None = None,
        rank: int | None = None,
        nu: float = 1e-10,
        alpha: float = 1e-3,
        beta: float = 0.7,
        *,
        lr: float | None = None,
        momentum: float = 0.0,
        damping: float | Literal["auto"] = 0.0,
        tolerance: float = 1e-24,
        convex: bool = False,
        decomposition: Decomposition = "auto",
        sync: bool = True,
        seed: int = 0,
    ) -> None:
        _require("nu", nu, "positive", lambda x: x > 0)
        _require("alpha", alpha, "between 0 and 0.5", lambda x: 0 < x < 0.5)
        _require("beta", beta, "between 0 and 1", lambda x: 0 < x < 1)
        _require("momentum", momentum, "at least 0 and below 1", lambda x: 0 <= x < 1)
        _require("tolerance", tolerance, "at least 0", lambda x: x >= 0)
        if lr is not None:
            _require("lr", lr, "positive, or None for a search", lambda x: x > 0)
        elif momentum:
            raise ValueError("momentum needs a fixed step, since its direction may not descend; pass lr too")
        if damping != "auto":
            _require("damping", damping, 'at least 0, or "auto"', lambda x: x >= 0)
        elif lr is not None or convex:
            raise ValueError('damping="auto" chooses the step itself; leave out lr and convex')
        if decomposition not in get_args(Decomposition):
            raise ValueError(f"decomposition must be one of {get_args(Decomposition)}, not {decomposition!r}")
        self._subspace = make_subspace(subspace, coarse_dim, rank)
        self._generator = torch.Generator().manual_seed(seed)
        self._rank, self._decomposition, self._sync, self._factored = rank, decomposition, sync, subspace == "factored"
        self._memory = _Memory()
        self.last_step: StepRecord | None = None
        self.converged = False
        settings = {"nu": nu, "alpha": alpha, "beta": beta, "damping": damping, "convex": convex}
        super().__init__(params, {"lr": lr, "momentum": momentum, "tolerance": tolerance, **settings})
        self._subspace.check_memory(sum(p.numel() for p in self._trainable()), self._trainable()[0].device)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        first, added = self.param_groups[0], self.param_groups[-1]
        if differing := [name for name in self.defaults if added[name] != first[name]]:
            self.param_groups.pop()
            raise ValueError(f"SigmaSVD takes one step for all parameters, so groups cannot differ in {differing}")

    def step(self, closure: Closure | None = None) -> Tensor:  # type: ignore[override]
        """Take one step and return the loss before it. `closure` returns the loss and does not call backward."""
        if closure is None:
            raise TypeError("SigmaSVD.step needs a closure that returns the loss: step(lambda: loss_function(...))")
        params = self._trainable()
        device, settings = params[0].device, self.param_groups[0]
        objective = Objective(params, _repeatable(closure, device), ranks=Ranks(device if self._sync else None))
        stepper = self._stepper(objective.size)
        with twice_differentiable(device), objective.ranks.together():
            point, self.last_step = self._propose(stepper, objective)
            stayed = point is None or self.last_step.new_loss == self.last_step.loss
            self.converged = stayed and _gradient_vanishes(objective, self.last_step, settings["tolerance"])
        if point is not None:
            assign(objective.params, point)
        return torch.tensor(self.last_step.loss, dtype=objective.params[0].dtype, device=device)

    def state_dict(self) -> dict[str, Any]:
        own = {"format": FORMAT, "generator": self._generator.get_state()}
        own |= {"memory": to_plain(self._memory), "subspace": to_plain(self._subspace.state)}
        return {**super().state_dict(), "sigmasvd": own}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        own = state_dict.get("sigmasvd", {})
        check_format(own.get("format"), FORMAT, "This SigmaSVD state")
        super().load_state_dict({name: part for name, part in state_dict.items() if name != "sigmasvd"})
        self._generator.set_state(own["generator"].cpu())
        self._memory = from_plain(_Memory, own["memory"])
        self._subspace.state = from_plain(SubspaceState, own["subspace"])

    def __getstate__(self) -> dict[str, Any]:
        # The base class keeps only its own fields, so a copy would lose the subspace.
        own = ("_subspace", "_generator", "_rank", "_decomposition", "_sync", "_factored", "_memory")
        return super().__getstate__() | {name: getattr(self, name) for name in (*own, "last_step", "converged")}

    def _trainable(self) -> list[Tensor]:
        params = [p for group in self.param_groups for p in group["params"] if p.requires_grad]
        if not params:
            raise ValueError("none of the parameters given to SigmaSVD requires a gradient")
        return params

    def _stepper(self, size: int) -> Stepper:
        if self._memory.size != size:
            self._memory, self._subspace.state = _Memory(size=size), SubspaceState()
        settings = self.param_groups[0]
        automatic = settings["damping"] == "auto"
        rule: Rule
        if automatic:
            rule = (MiniBatchRule if self._factored else FullBatchRule)(self._rank, state=self._memory)
        else:
            chosen = {name: settings[name] for name in ("nu", "alpha", "beta", "lr", "damping", "convex")}
            rule = PaperRule(self._rank, decomposition=self._decomposition, state=self._memory, **chosen)
        return Stepper(self._subspace, rule, self._generator, settings["tolerance"], eager=automatic)

    def _propose(self, stepper: Stepper, objective: Objective) -> tuple[Tensor | None, StepRecord]:
        settings, subspace, memory = self.param_groups[0], self._subspace, self._memory
        unspecified = settings["damping"] in (0, "auto") and settings["lr"] is None and self._rank is None
        if isinstance(subspace, Residual) and unspecified:
            state = memory.least_squares = memory.least_squares or LeastSquaresState()
            state.damped.fixed_rows = subspace.fixed_rows(objective.size)
            return least_squares_step(objective, subspace, state, self._generator, settings["tolerance"])
        probe = self._momentum_probe(stepper, objective) if settings["momentum"] else stepper.probe(objective)
        return stepper.propose(objective, probe)

    def _momentum_probe(self, stepper: Stepper, objective: Objective) -> Probe:
        model = self._subspace.coarse_model(objective, self._generator)
        gradient, decay = objective.derivatives().gradient, self.param_groups[0]["momentum"]
        average = torch.zeros_like(gradient) if self._memory.average is None else self._memory.average.to(gradient)
        average, count = average.lerp(objective.ranks.mean(gradient), 1 - decay), self._memory.count + 1
        probe = stepper.analyse(objective, replace(model, gradient=model.basis.restrict(average) / (1 - decay**count)))
        self._memory.average, self._memory.count = average, count
        return probe


def _gradient_vanishes(objective: Objective, step: StepRecord, tolerance: float) -> bool:
    """On sparse data a random subspace often misses the gradient, so one small decrement is not convergence."""
    gradient = objective.ranks.mean(objective.derivatives().gradient)
    rounding = 100 * torch.finfo(gradient.dtype).eps * abs(step.loss)
    return float(to_coarse(gradient).square().sum()) <= max(tolerance, rounding) * float(step.eigenvalues[0].abs())


def _repeatable(closure: Closure, device: torch.device) -> Closure:
    """Give every call within one step the same dropout masks, so that the search compares like with like."""
    if hasattr(closure, "closed_form"):
        return closure
    accelerator = None if device.type == "cpu" else torch.get_device_module(device)
    cpu_state, device_state = torch.get_rng_state(), accelerator and accelerator.get_rng_state(device)

    def repeated() -> Tensor:
        torch.set_rng_state(cpu_state)
        if accelerator:
            accelerator.set_rng_state(device_state, device)
        return closure()

    return repeated


def _require(name: str, value: object, wanted: str, holds: Callable[[float], bool]) -> None:
    if not isinstance(value, Real) or not math.isfinite(value) or not holds(float(value)):
        raise ValueError(f"{name} must be {wanted}, not {value!r}")
