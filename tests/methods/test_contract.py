"""What every remedy that replays the loss promises, on each kind of problem that it applies to."""

import pytest
import torch
from torch.nn import functional

from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.vectors import assign
from hybrid_opt.errors import NonFiniteError
from hybrid_opt.formats import from_plain, to_plain
from hybrid_opt.methods.choice import NAMES, Choice
from hybrid_opt.methods.rotated import Rotated
from tests import zoo
from tests.oracles import vector

CASES = [("factored", False), ("residual", False), ("krylov", True), ("residual", True), ("secant", True)]


class Bench:
    def __init__(self, name, exact, dtype=torch.float64):
        torch.manual_seed(0)
        self.model, self.data, self.fault = zoo.mlp().to(dtype), zoo.regression(32, dtype), None
        self.params, self.generator, choice = list(self.model.parameters()), torch.Generator(), Choice("auto", 8, None)
        self.problem = choice.examine(Objective(self.params, self.loss), exact, choosing=True)
        self.offered = choice.remedies(self.problem, choice.prober(self.problem, self.generator), self.generator)
        self.remedy = next(remedy for remedy in self.offered if remedy.name == name)

    def loss(self):
        loss = functional.mse_loss(self.model(self.data[0]), self.data[1])
        return self.fault(loss) if self.fault else loss

    def propose(self):
        self.objective = Objective(self.params, self.loss, pass_seconds=self.problem.pass_seconds)
        return self.remedy.step(self.objective)

    def advance(self, steps):
        for _ in range(steps):
            assign(self.params, self.propose().point)


def test_the_cases_are_all_that_is_offered():
    offered = {(remedy.name, exact) for exact in (False, True) for remedy in Bench("residual", exact).offered}
    assert offered == set(CASES)
    assert {name for name, _ in CASES} == set(NAMES) - {Rotated.name}


@pytest.mark.parametrize(("name", "exact"), CASES)
class TestEveryRemedy:
    @pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
    def test_proposes_a_lower_loss_and_touches_nothing(self, name, exact, dtype):
        bench = Bench(name, exact, dtype)
        start, before, randomness = vector(bench.params), bench.loss(), torch.get_rng_state()
        proposal = bench.propose()
        assert torch.equal(vector(bench.params), start)
        assert torch.equal(torch.get_rng_state(), randomness)
        assert all(param.grad is None for param in bench.params)
        assert proposal.norm == pytest.approx(float(proposal.point.dist(start)), rel=1e-4)
        assign(bench.params, proposal.point)
        assert bench.loss() < before

    def test_charges_about_what_its_terms_say(self, name, exact):
        bench = Bench(name, exact)
        bench.advance(2)
        assert bench.objective.passes > 3
        if stated := bench.remedy.terms.step:
            assert 0.4 < bench.objective.passes / stated < 2.5

    def test_goes_on_exactly_from_its_stored_state(self, name, exact):
        bench, twin = Bench(name, exact), Bench(name, exact)
        bench.advance(2)
        torch.save(to_plain(bench.remedy.state), "state.pt")
        twin.remedy.state = from_plain(type(twin.remedy.state), torch.load("state.pt", weights_only=True))
        twin.generator.set_state(bench.generator.get_state())
        assign(twin.params, vector(bench.params))
        assert torch.equal(twin.propose().point, bench.propose().point)

    def test_still_descends_after_a_rollback(self, name, exact):
        bench = Bench(name, exact)
        start, before = vector(bench.params), bench.loss().item()
        bench.advance(2)
        assign(bench.params, start)
        bench.remedy.retreat()
        bench.advance(1)
        assert bench.loss() < before

    def test_never_proposes_a_point_outside_the_domain(self, name, exact):
        bench = Bench(name, exact)
        start = vector(bench.params)
        bench.fault = lambda loss: loss * (torch.nan if vector(bench.params).dist(start) > 0.2 else 1)
        assert bench.propose().point.dist(start) <= 0.2

    def test_names_a_loss_that_is_not_finite(self, name, exact):
        bench = Bench(name, exact)
        bench.fault = lambda loss: loss * torch.nan
        with pytest.raises(NonFiniteError):
            bench.propose()

    def test_restores_the_weights_when_interrupted(self, name, exact):
        bench = Bench(name, exact)
        start = vector(bench.params)

        def interrupt(loss):
            if not torch.equal(vector(bench.params), start):
                raise KeyboardInterrupt
            return loss

        bench.fault = interrupt
        with pytest.raises(KeyboardInterrupt):
            bench.propose()
        assert torch.equal(vector(bench.params), start)
