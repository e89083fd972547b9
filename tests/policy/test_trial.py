"""The real run is Adam in a plain loop, and the challenger its shadow."""

from dataclasses import replace

import pytest
import torch

from hybrid_opt.policy.controller import Schedule
from hybrid_opt.policy.steering import Steering
from hybrid_opt.policy.trial import Trial
from hybrid_opt.solver import gauss_newton
from tests.bench import STUCK, Bench
from tests.oracles import vector

ADAM = Steering().incumbent


def slow(params):
    return torch.optim.Adam(params, 1e-3)


def race(bench, method="optimizer", rate=1.0, margin=0.02, length=30, step_work=1, patience=0, pace=0.0):
    """The trial, its verdict, and the real weights after each step."""
    arm, start, path = bench.methods[method].begin(STUCK), bench.runtime.weights.snapshot(), []
    if method == "optimizer":
        arm.state.rehearsed = True
    trial = Trial("key", 0, replace(arm, rate=rate, weights=start), length, patience, margin, pace=pace, start=start)
    while True:
        batch = bench.draw()
        if verdict := trial.advance(bench.runtime, bench.methods, ADAM):
            return trial, verdict, path
        bench.real_step(batch)
        trial.on_real_step(bench.runtime, ADAM, step_work)
        path.append(vector(bench.params))


@pytest.mark.parametrize(("margin", "expected"), [(0.02, "lost"), (-0.02, "won")])
def test_two_like_arms_tie_exactly_and_the_margin_says_who_gets_a_tie(margin, expected):
    trial, verdict, _ = race(bench := Bench(False), margin=margin)
    real, shadow = trial.record(bench.methods, ADAM, won=False).arms
    assert (verdict, real.score, real.work, shadow.work) == (expected, shadow.score, 30, 30)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(("rate", "expected"), [(10.0, "won"), (0.1, "lost")])
def test_the_better_rate_wins(exact, rate, expected):
    assert race(Bench(exact, optimizer=slow), rate=rate)[1] == expected


@pytest.mark.parametrize("method", ["optimizer", "rotated", "factored", "residual"])
def test_a_shadow_leaves_no_trace_on_the_real_run(method):
    path, alone = race(Bench(False), method, rate=3.0)[2], Bench(False)
    for weights in path:
        alone.real_step(alone.draw())
        assert torch.equal(vector(alone.params), weights)


def test_the_score_is_that_of_the_last_thirds_mean_on_the_batches_that_follow():
    trial, _, path = race(bench := Bench(False), rate=0.1)
    torch.nn.utils.vector_to_parameters(torch.stack(path[20:30]).mean(0), bench.params)
    bench.drawn = 8 + 30
    losses = [bench.loss(bench.draw()).item() for _ in trial.real.losses]
    assert len(losses) >= 3
    assert trial.result.before == pytest.approx(sum(losses) / len(losses), rel=1e-12)


def test_a_cheap_shadow_keeps_level_with_a_dear_incumbent():
    trial, _, path = race(Bench(False), length=40, step_work=10)
    assert trial.real.work == trial.shadow.work == 40
    assert len(path) < 12


def test_a_dear_challenger_wins_early_only_if_the_incumbents_pace_could_not_catch_it():
    def finished(pace):
        bench = Bench(True, optimizer=lambda params: torch.optim.Adam(params, 1e-6))
        return race(bench, "secant", length=100, pace=pace)

    (early, verdict, _), (waited, _, _) = finished(0.0), finished(10.0)
    assert verdict == "won"
    assert early.real.work < early.length / 4
    assert waited.real.work >= waited.length


def test_patience_keeps_a_loser_in_the_trial_and_a_longer_trial_starts_its_scores_afresh():
    trial, verdict, _ = race(Bench(False), rate=0.1, patience=100)
    assert verdict == "promising"
    trial.extend()
    assert (trial.length, trial.real.losses, trial.shadow.weights, trial.wants_step) == (60, [], None, True)


def test_gauss_newton_as_a_rival_gets_the_iterations_to_cross_a_valley(monkeypatch):
    bench, systems, solve = Bench(True), [], gauss_newton.Damped
    terms = bench.methods["residual"].begin(replace(STUCK, intervening=True)).terms
    monkeypatch.setattr(gauss_newton, "Damped", lambda *args, **options: systems.append(1) or solve(*args, **options))
    race(bench, "residual", length=terms.trial)
    assert len(systems) >= 0.75 * gauss_newton.LONGEST_EXCURSION


def test_a_challenger_that_diverges_loses():
    bench = Bench(False, optimizer=lambda params: torch.optim.SGD(params, 1e-2))
    assert race(bench, rate=1e200, margin=-0.02, patience=100)[1] == "lost"


def test_a_loser_waits_for_the_work_to_double_or_for_the_loss_to_fall_far():
    schedule = Schedule()
    schedule.put_back("narrowly", 100)
    schedule.put_back("clearly", 100, doublings=1)

    def rested(work):
        return [key for key in ("untried", "narrowly", "clearly") if schedule.has_rested(key, work, soon=False)]

    assert rested(199) == ["untried"]
    assert rested(200) == rested(399) == ["untried", "narrowly"]
    for _ in range(3):
        schedule.on_clear_gain()
    assert rested(101) == ["untried", "narrowly"]
    assert rested(201) == ["untried", "narrowly", "clearly"]
