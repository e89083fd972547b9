"""What every method promises, on each kind of problem that it applies to."""

import pytest
import torch

from hybrid_opt.curvature.vectors import assign
from hybrid_opt.engine.schema import SCHEMA
from hybrid_opt.errors import NonFiniteError
from hybrid_opt.methods.method import Arm, NewtonType
from hybrid_opt.methods.registry import METHODS
from tests.bench import STUCK, Bench
from tests.oracles import vector

# So a new method is tested without a line here.
with torch.random.fork_rng():
    APPLYING = [(method, exact) for exact in (False, True) for method in Bench(exact).methods.applying(STUCK)]
CASES = [(method.name, exact) for method, exact in APPLYING]
SEARCHING = [(method.name, exact) for method, exact in APPLYING if isinstance(method, NewtonType) and not method.opens]


def begun(name, exact, **options):
    """From weights that are far worse than the first ones, so that a restart has something to gain too."""
    bench = Bench(exact, **options)
    bench.model[0].weight.data *= -8
    bench.model[-1].weight.data *= 30
    bench.model[-1].bias.data += (bench.data[1] - bench.model(bench.data[0])).mean(0).detach()
    return bench, bench.methods[name].begin(STUCK)


def test_every_method_is_among_the_cases():
    assert {name for name, _ in CASES} == {kind.name for kind in METHODS}


@pytest.mark.parametrize(("name", "exact"), CASES)
class TestEveryMethod:
    @pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
    def test_lowers_the_loss_and_touches_only_the_weights(self, name, exact, dtype):
        bench, arm = begun(name, exact, dtype=dtype)
        before, randomness = bench.loss(), torch.get_rng_state()
        bench.step(arm, 3)
        assert bench.loss() < before
        assert torch.equal(torch.get_rng_state(), randomness)
        assert all(param.grad is None for param in bench.params)
        assert not bench.optimizer.state
        assert bench.optimizer.param_groups[0]["lr"] == 1e-2

    def test_charges_for_its_work(self, name, exact):
        bench, arm = begun(name, exact)
        bench.step(arm)
        bench.runtime.take_work()
        bench.step(arm)
        assert 0.5 + arm.terms.added < bench.runtime.take_work() < 200

    def test_goes_on_exactly_from_its_stored_state(self, name, exact):
        (bench, arm), (twin, _) = begun(name, exact), begun(name, exact)
        bench.step(arm, 2)
        torch.save(SCHEMA.dump(arm), "arm.pt")
        loaded = SCHEMA.load(Arm, torch.load("arm.pt", weights_only=True))
        twin.draw(), twin.draw()
        twin.runtime.state.generator.set_state(bench.runtime.state.generator.get_state())
        assign(twin.params, vector(bench.params))
        bench.step(arm), twin.step(loaded)
        assert torch.equal(vector(twin.params), vector(bench.params))

    def test_still_descends_after_a_rollback(self, name, exact):
        bench, arm = begun(name, exact)
        start, before = vector(bench.params), bench.loss().item()
        bench.step(arm, 2)
        assign(bench.params, start)
        bench.methods[name].retreat(arm)
        bench.step(arm, 3)
        assert bench.loss() < before

    def test_leaves_a_parameter_alone_that_the_users_hooks_alter(self, name, exact):
        bench, arm = begun(name, exact)
        bench.runtime.state.objections, bench.runtime.state.exempt = {0: "masked"}, [0]
        first, start = bench.params[0].clone(), vector(bench.params)
        bench.step(arm, 2)
        assert torch.equal(bench.params[0], first)
        assert not torch.equal(vector(bench.params), start)

    def test_restores_the_weights_when_interrupted(self, name, exact):
        bench, arm = begun(name, exact)
        start = vector(bench.params)

        def interrupt(loss):
            if (name, exact) not in SEARCHING or not torch.equal(vector(bench.params), start):
                raise KeyboardInterrupt
            return loss

        bench.fault = interrupt
        with pytest.raises(KeyboardInterrupt):
            bench.step(arm)
        assert torch.equal(vector(bench.params), start)


@pytest.mark.parametrize(("name", "exact"), SEARCHING)
class TestEverySearch:
    def test_reports_the_length_of_its_step(self, name, exact):
        bench, arm = begun(name, exact)
        start = vector(bench.params)
        assert bench.step(arm).norm == pytest.approx(float(vector(bench.params).dist(start)), rel=1e-4)

    def test_never_goes_outside_the_domain(self, name, exact):
        bench, arm = begun(name, exact)
        start = vector(bench.params)
        bench.fault = lambda loss: loss * (torch.nan if vector(bench.params).dist(start) > 0.2 else 1)
        bench.step(arm)
        assert vector(bench.params).dist(start) <= 0.2

    def test_names_a_loss_that_is_not_finite(self, name, exact):
        bench, arm = begun(name, exact)
        bench.fault = lambda loss: loss * torch.nan
        with pytest.raises(NonFiniteError):
            bench.step(arm)
