import math
import random

import pytest

from hybrid_opt.policy.constants import WINDOW
from hybrid_opt.policy.controller import Controller
from hybrid_opt.policy.spectrum import Finding, diagnose
from hybrid_opt.policy.monitor import Monitor, Window
from hybrid_opt.policy.progress import Comparison
from hybrid_opt.methods.method import Terms


def watch(loss, steps, rate=lambda step: 1.0, noise=0.02, controller=None):
    """Feed a loss curve to a controller until it asks for a probe."""
    controller, rng = controller or Controller(mode="auto", monitor=Monitor(20)), random.Random(0)
    for start in range(controller.step, controller.step + steps, WINDOW):
        losses = [loss(step) * (1 + rng.gauss(0, noise)) for step in range(start, start + WINDOW)]
        controller.on_steps(WINDOW, None)
        controller.on_window(Window(*Window.summarize(losses, None), 1.0, rate(start + WINDOW)))
        if controller.probe_due:
            break
    return controller


def finding(eigenvalues=(1.0, 0.1), negativity=-0.1, decrement=0.0, exact=False, **rest):
    return Finding(1.0, list(eigenvalues), negativity, decrement, exact, not exact, "test", **rest)


def in_phase():
    controller = watch(lambda step: 1.0, 100)
    controller.on_probe(finding(negativity=1.0), work=10, offers={"test": Terms()})
    return controller


def check(controller, before, after):
    while not controller.check_due:
        controller.on_proposal(moved=True)
        controller.on_work(6)
        controller.on_steps(1, controller.phase and controller.phase.remedy)
    return controller.on_check(Comparison(before, after))


@pytest.mark.parametrize("scale", [1e-9, 1.0, -5.0, 1e9])
def test_a_plateau_is_found_whatever_the_scale(scale):
    assert watch(lambda step: scale + 3 * abs(scale) * math.exp(-step / 5), 1000).step <= 70


def test_healthy_progress_and_warm_up_are_not_stalls():
    assert not watch(lambda step: (step + 10) ** -0.4, 20_000).probe_due
    assert not watch(lambda step: 1 - step * 1e-4, 1000, noise=1e-5).probe_due
    assert not watch(lambda step: 1.0, 1000, rate=lambda step: step / 1000).probe_due


def test_the_monitors_memory_is_bounded():
    assert len(watch(lambda step: (step + 10) ** -0.4, 50_000).monitor.buckets) <= 64


@pytest.mark.parametrize(
    ("found", "expected"),
    [
        (finding((1.0, -0.5), negativity=0.5), "saddle"),
        (finding((1.0, 1e-9)), "flat region"),
        (finding((0.0, 0.0), negativity=0.0, exact=True), "flat region"),
        (finding(decrement=0.5), "ill-conditioned"),
        (finding(decrement=0.5, held_out_gain=-0.01), "noise-limited"),
        (finding(baseline_loss=1.1), "plateau"),
        (finding(baseline_loss=100.0), "noise-limited"),
        (finding(decrement=1e-5, exact=True), "near a minimum"),
    ],
)
def test_diagnoses(found, expected):
    assert diagnose(found)[0] == expected


def test_the_wait_doubles_after_each_idle_probe():
    controller = None
    for _ in range(4):
        controller = watch(lambda step: 1.0, 10_000, controller=controller)
        assert controller.step >= controller.next_probe
        controller.on_probe(finding(), work=2, offers={"test": Terms()})
    assert [event.details["wait"] for event in controller.events if event.kind == "back_off"] == [100, 200, 400, 800]


def test_a_phase_lasts_while_it_pays():
    controller = in_phase()
    assert [check(controller, 1.0, 0.7) for _ in range(10)] == ["keep"] * 10
    assert controller.stepping
    assert [check(controller, 1.0, 0.999) for _ in range(3)] == ["keep"] * 3
    assert not controller.stepping
    assert controller.events[-1].details["paid"]


@pytest.mark.parametrize("after", [0.999, 2.0, math.inf])
def test_a_phase_with_no_gain_is_undone_and_backs_off(after):
    controller = in_phase()
    assert [check(controller, 1.0, after) for _ in range(3)][-1] == "restore"
    assert [event.kind for event in controller.events[-3:]] == ["rollback", "switch_to_adam", "back_off"]
    assert not controller.guarding


def test_adams_step_ramps_up_is_cut_on_harm_and_is_let_go():
    controller = in_phase()
    check(controller, 1.0, 0.5)
    while controller.phase:
        check(controller, 0.5, 0.5)
    assert controller.adam_scale == 0
    controller.handback.limit(1.0)
    scales = [controller.adam_scale]
    for after in (0.5, 0.5, 5.0, *[0.5] * 12):
        assert (check(controller, 0.5, after) == "restore") == (after == 5.0)
        if controller.handback:
            controller.handback.limit(1.0)
        scales.append(controller.adam_scale)
    assert [1 / scale for scale in scales[:10]] == [32, 16, 8, 32, 16, 8, 4, 2, 1, 1]
    assert not controller.guarding


def test_a_phase_that_fails_gives_adam_back_the_small_step_that_it_had():
    controller = in_phase()
    check(controller, 1.0, 0.5)
    while controller.phase:
        check(controller, 0.5, 0.5)
    controller.handback.limit(1 / 64)
    watch(lambda step: 0.5, 1000, controller=controller)
    controller.on_probe(finding(negativity=1.0), work=10, offers={"test": Terms()})
    while controller.phase:
        check(controller, 0.5, 0.6)
    assert controller.handback.scale == 1 / 64
