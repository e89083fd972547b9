import math
import random

import pytest

from hybrid_opt.policy import constants
from hybrid_opt.policy.budget import Budget
from hybrid_opt.policy.constants import WINDOW
from hybrid_opt.policy.controller import Controller
from hybrid_opt.policy.spectrum import Finding
from hybrid_opt.policy.monitor import Monitor, Window
from hybrid_opt.methods.method import Standing, Terms


def follow(loss, steps, baseline_loss, planned=math.inf):
    """Feed a loss curve to a controller. Returns it, and each window's step, verdict and multiple of the rate."""
    controller, rng, seen = (
        Controller(mode="auto", monitor=Monitor(20), budget=Budget(2, planned)),
        random.Random(0),
        [],
    )
    for start in range(0, steps, WINDOW):
        losses = [loss(step) * (1 + rng.gauss(0, 0.02)) for step in range(start, start + WINDOW)]
        for _ in losses:
            controller.on_steps(1, controller.stint and "rotated")
        verdict = controller.on_window(Window(*Window.summarize(losses, None), 1.0, 1.0))
        seen.append((controller.step, verdict, controller.stint and controller.stint.rate))
        if controller.probe_due and not controller.handback:
            finding = Finding(losses[-1], [1.0, 0.1], 0.0, 0.0, False, True, "test", 0.0, baseline_loss)
            controller.on_probe(finding, 10, {"test": Terms()}, Standing("rotated", step=0.5, rate=9.0))
    return controller, seen


def test_a_plateau_gets_a_larger_and_a_smaller_rate_without_any_gain():
    controller, seen = follow(lambda step: 1.0, 1700, baseline_loss=1.05)
    assert controller.events[0].details["diagnosis"] == "plateau"
    assert {3, 9, 27} <= {rate for _, _, rate in seen}
    assert controller.stage == "standing in"
    assert controller.scout_due


@pytest.mark.parametrize("steps", [5000, 50_000])
def test_a_floor_that_looks_like_a_plateau_costs_a_bounded_share(steps):
    controller, _ = follow(lambda step: 1.0, steps, baseline_loss=3.0, planned=steps)
    assert 0 < controller.counts.extra_work <= (constants.BLIND_SHARE + 0.002) * steps


def test_a_floor_far_below_a_blind_model_gets_no_stint():
    controller, _ = follow(lambda step: 1.0, 5000, baseline_loss=50.0)
    assert controller.counts.switches == 0 < controller.counts.probes


def test_a_stint_that_escapes_anneals_on_the_floor_and_hands_back():
    controller, seen = follow(lambda step: 1.0 if step < 500 else 0.01, 4000, baseline_loss=1.05)
    assert [event.kind for event in controller.events] == ["probe", "switch_to_rotated", "confirm", "switch_to_adam"]
    rates = [rate for step, _, rate in seen if step > 600 and rate]
    assert rates[-1] < rates[0] / 2
    assert controller.stage == "handing back"


def test_one_rise_halves_the_rate_for_a_while():
    _, seen = follow(lambda step: 1.2 - (step - 300) / 300 if 300 <= step < 330 else 1.0, 600, baseline_loss=1.05)
    assert min(rate for step, _, rate in seen if step > 200) == 4.5
    assert seen[-1][2] == 9
    assert "restore" not in [verdict for _, verdict, _ in seen]


@pytest.mark.parametrize(("raised", "steps"), [(3.0, 10), (math.nan, 10), (1.3, 60)])
def test_a_large_or_lasting_rise_is_undone_and_three_end_the_stint(raised, steps):
    controller, seen = follow(lambda step: raised if step >= 300 and step % 100 < steps else 1.0, 580, baseline_loss=1.05)
    assert [step for step, verdict, _ in seen if verdict == "restore"] == [300 + steps, 400 + steps, 500 + steps]
    assert controller.stint is None


def test_a_loss_that_rises_whatever_the_weights_ends_a_stint_at_once_and_starts_none():
    controller, _ = follow(lambda step: 1.0 if step < 300 else 3.0, 400, baseline_loss=1.05)
    assert (controller.counts.rollbacks, controller.stint) == (1, None)
    assert follow(lambda step: 1 + step / 100, 300, baseline_loss=6.0)[0].counts.switches == 0


def test_a_start_above_adams_mean_loss_is_not_blamed_on_the_stint():
    begun = follow(lambda step: 1.0, 300, baseline_loss=1.05)[0].stint.start
    _, seen = follow(lambda step: 1.0 if step < begun else 1.2, 300, baseline_loss=1.05)
    assert seen[-1][2] == 9


def test_a_steady_descent_after_the_escape_is_left_to_adam():
    def loss(step):
        return 1.0 if step < 200 else 0.7 * (step / 200) ** -0.3

    controller, _ = follow(loss, 8000, baseline_loss=1.05, planned=8000)
    assert controller.events[2].kind == "confirm"
    assert controller.counts.extra_work < 0.1 * 8000
