from hybrid_opt.policy.progress import Comparison
from hybrid_opt.methods.method import Terms
from tests.policy.test_policy import finding, watch

OFFERS = {"first": Terms(10, trial=100, span=100), "second": Terms(10, trial=100, learning=400, span=100)}


def run(rates, work=20_000):
    """A phase in which `rates[name](its own work so far)` is each remedy's gain for the work of one Adam step."""
    controller = watch(lambda step: 1.0, 100)
    controller.on_probe(finding(negativity=1.0, exact=True), 10, OFFERS)
    while controller.phase and controller.work < work:
        name = controller.phase.remedy
        for _ in range(2):
            controller.on_proposal(moved=True)
            controller.on_work(9)
            controller.on_steps(1, name)
        controller.on_check(Comparison(1.0, 1 - 20 * rates[name](controller.ledger[name].work)))
    return controller


def share(controller, name):
    return controller.ledger[name].work / controller.work


def test_a_weak_rival_gets_a_small_share():
    assert 0 < share(run({"first": lambda work: 1e-3, "second": lambda work: 1e-4}), "second") < 0.06


def test_a_rival_that_starts_slowly_is_judged_at_its_full_pace():
    assert share(run({"first": lambda work: 1e-3, "second": lambda work: 1e-2 if work > 300 else 1e-4}), "second") > 0.9


def test_a_remedy_that_stops_paying_is_replaced():
    controller = run({"first": lambda work: 1e-2 * (work < 200), "second": lambda work: 1e-3}, work=2000)
    assert controller.phase.remedy == "second"
    assert share(controller, "first") < 0.3


def test_adam_takes_over_when_none_pays():
    controller = run(dict.fromkeys(OFFERS, lambda work: 1e-2 * (work < 200)))
    assert controller.stage == "handing back"
    assert controller.work < 3000
