import math
import random

import pytest
from torch import nn
from torch.nn import functional

from hybrid_opt.policy.journal import Journal
from hybrid_opt.policy.monitor import WINDOW, Monitor, Window
from hybrid_opt.policy.spectrum import Finding, classify
from hybrid_opt.policy.stalls import Stalls
from tests.loops import Task, lesson, mlp, split


def watch(loss, steps, rate=lambda step: 1.0, noise=0.02, stalls=None, journal=None):
    """Feed a loss curve to the monitor until it asks for a probe."""
    stalls, journal, rng = stalls or Stalls(Monitor(20)), journal or Journal("auto"), random.Random(0)
    for start in range(journal.step, journal.step + steps, WINDOW):
        losses = [loss(step) * (1 + rng.gauss(0, noise)) for step in range(start, start + WINDOW)]
        journal.step += WINDOW
        stalls.on_window(Window(*Window.summarize(losses, None), 1.0, rate(journal.step)), journal.step, False)
        if stalls.unprobed:
            break
    return stalls, journal


def finding(eigenvalues=(1.0, 0.1), negativity=-0.1, decrement=0.0, exact=False, **rest):
    return Finding(1.0, list(eigenvalues), negativity, decrement, exact, not exact, "test", **rest)


@pytest.mark.parametrize("scale", [1e-9, 1.0, -5.0, 1e9])
def test_a_plateau_is_found_whatever_the_scale(scale):
    assert watch(lambda step: scale + 3 * abs(scale) * math.exp(-step / 5), 1000)[1].step <= 70


def test_healthy_progress_and_warm_up_are_not_stalls():
    assert not watch(lambda step: (step + 10) ** -0.4, 20_000)[0].unprobed
    assert not watch(lambda step: 1 - step * 1e-4, 1000, noise=1e-5)[0].unprobed
    assert not watch(lambda step: 1.0, 1000, rate=lambda step: step / 1000)[0].unprobed


def test_the_monitors_memory_is_bounded():
    assert len(watch(lambda step: (step + 10) ** -0.4, 50_000)[0].monitor.buckets) <= 64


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
def test_places(found, expected):
    assert classify(found)[0] == expected


def test_the_wait_doubles_after_each_probe():
    stalls, journal = Stalls(Monitor(20)), Journal("auto")
    for _ in range(4):
        watch(lambda step: 1.0, 10_000, stalls=stalls, journal=journal)
        assert journal.step >= stalls.next_probe
        stalls.back_off(journal, "Nothing followed")
    assert [event.details["wait"] for event in journal.events] == [50, 100, 200, 400]


@pytest.mark.parametrize(
    ("baseline", "rate", "plateau"),
    [(1.1, 1.0, True), (2.0, 1.0, True), (100.0, 1.0, False), (2.0, 0.98, False), (1.1, 0.98, True)],
)
def test_a_stall_is_a_plateau_unless_much_is_learnt_or_a_schedule_has_ended_it(baseline, rate, plateau):
    stalls, journal = watch(lambda step: 1 + 3 * math.exp(-step / 15), 1000, rate=lambda step: rate**step)
    stalls.baseline_loss = baseline
    situation = stalls.situation(journal, None)
    assert (situation.stalled, situation.plateau) == (True, plateau)


@pytest.mark.parametrize(("decays_at", "counted"), [(20, False), (400, True)])
def test_steps_spent_level_count_only_if_the_level_came_before_the_decay(decays_at, counted):
    stalls, journal = Stalls(Monitor(20)), Journal("auto")

    def loss(step):
        return 1 + 3 * max(1 - step / 100, 0)

    while journal.step < 800:
        watch(loss, WINDOW, lambda step: 1.0 if step < decays_at else 0.1, stalls=stalls, journal=journal)
    assert stalls.reason
    assert stalls.steps > 400 if counted else stalls.steps == 0


@pytest.mark.slow
def test_saddles_go_to_sigmasvd_first_whatever_the_seed():
    class Sigmoids(Task):
        lr, data = 1e-2, split(lesson(64 * 110))

        def network(self):
            return mlp(20, *[8] * 5, 2, activation=nn.Sigmoid)

        def loss(self, model, batch):
            return functional.mse_loss(model(batch[0]), batch[1])

    tasks = [Sigmoids(seed, lr=1e-3).run(200, "auto", stop=130) for seed in range(4)]
    curved = [task for task in tasks if task.events("probe")[0].details["diagnosis"] in ("saddle", "flat region")]
    assert {task.hybrid.trials[0].arms[1].method for task in curved} == {"factored"}
