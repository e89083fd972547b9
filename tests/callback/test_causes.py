"""Each cause is planted in two kinds of model, and must be found first. Then its advice is typed in, as written."""

import io
import re

import pytest
import torch
from torch import nn

from hybrid_opt import HybridOptimization
from hybrid_opt.causes.cause import Cause
from hybrid_opt.causes.findings import NO_CAUSE, Findings
from hybrid_opt.tasks.splits import Rows
from tests.callback.patients import Case, train
from tests.training import (
    Parity,
    Regressor,
    StopAfterNewtonSteps,
    deep_sigmoid,
    fading,
    fit,
    full_batch,
    loader,
    parity_loader,
    saddle,
)


def momentum(params, lr):
    return torch.optim.SGD(params, lr, momentum=0.9)


def enlarge(module):
    for param in module.network.body.parameters():
        param.mul_(30)


def silence(module):
    module.network.body[2].bias.fill_(-10)


def typed_in(case, cause):
    """The case after its user has followed the first piece of advice."""
    snippets = re.findall("`(.*?)`", cause.advice)
    if "layer" in snippets[0]:

        def run(module):
            named = {name: part for name, part in module.named_modules() if hasattr(part, "weight")}
            for name in named if " to " in cause.where else cause.where.split(", "):
                exec("\n".join(snippets), {"nn": nn, "layer": named[name]})

        return case.but(prepare=(*case.prepare, run))
    if "x.std" in snippets[0]:
        return case.but(inputs=1.0)
    if "detach" in snippets[0]:
        return case.but(detached=False)
    return case.but(**eval(f"dict({snippets[0].removeprefix('Trainer(').removesuffix(')')})"))


BODY, NOISY = (
    "network.body.0",
    {"activation": "tanh", "depth": 1, "lr": 0.04, "batch_size": 4, "noise": 1.0, "steps": 150},
)
PLANTED = [
    ("vanishing signal", f"{BODY} to network.head", Case("mlp", "sigmoid", 8, steps=120)),
    ("vanishing signal", f"{BODY} to network.head", Case("cnn", "sigmoid", 8, steps=100)),
    ("vanishing signal", BODY, Case("lstm", inputs=1e-5)),
    ("dead units", "network.body.2", Case("mlp", "gelu", prepare=(silence,))),
    ("dead units", "network.body.2", Case("cnn", prepare=(silence,))),
    ("saturated units", BODY, Case("mlp", "tanh", 3, prepare=(enlarge,))),
    ("saturated units", BODY, Case("cnn", "tanh", 3, prepare=(enlarge,))),
    ("saturated units", BODY, Case("lstm", inputs=300.0, steps=150)),
    ("no gradient", BODY, Case("mlp", detached=True)),
    ("no gradient", BODY, Case("lstm", detached=True)),
    ("learning rate too high", "network", Case("mlp", lr=3.0)),
    ("learning rate too high", "network", Case("transformer", lr=3.0)),
    ("learning rate too high", "network", Case("transformer", lr=10.0, optimizer=momentum)),
    ("learning rate too low", "network", Case("cnn", lr=1e-5, optimizer=momentum, steps=200)),
    ("learning rate too low", "network", Case("lstm", lr=1e-7)),
    ("batch noise", "network", Case("mlp", **NOISY)),
    ("batch noise", "network", Case("cnn", **NOISY)),
    ("batch noise", "network", Case("mlp", **NOISY | {"lr": 0.1, "batch_size": 32, "noise": 0.1, "steps": 400})),
    ("precision limit", "network", Case("mlp", lr=2e-4, precision="bf16-true", steps=400)),
    ("precision limit", "network", Case("cnn", offset=5e7, steps=120)),
]


def planted(name, where, case):
    """Each cause has a case in an MLP, which is quick."""
    return pytest.param(name, where, case, id=f"{name}, {case.kind}", marks=[pytest.mark.slow] * (case.kind != "mlp"))


@pytest.mark.parametrize(("name", "where", "case"), [planted(*row) for row in PLANTED])
def test_a_planted_cause_is_found_first_and_its_advice_helps(name, where, case):
    before = train(case, callback := HybridOptimization("monitor"))
    cause = callback.causes[0]
    assert cause.name == name
    assert cause.where.startswith(where)
    assert train(typed_in(case, cause)) < before / 1.5


@pytest.mark.parametrize("mode", ["auto", "monitor"])
@pytest.mark.parametrize(
    "kind", ["mlp", *(pytest.param(one, marks=pytest.mark.slow) for one in ("cnn", "transformer", "lstm"))]
)
def test_a_healthy_run_has_none(kind, mode):
    train(Case(kind, noise=0.3, steps=120), callback := HybridOptimization(mode))
    assert callback.causes == []


def test_the_cause_outlasts_the_rescue_leads_the_summary_and_is_stored(caplog):
    caplog.set_level("INFO", "lightning.pytorch.utilities.rank_zero")
    fit(deep_sigmoid(), loader(4096, 128), callback := HybridOptimization(), StopAfterNewtonSteps(10), max_steps=150)
    assert callback.summary()["sigmasvd_steps"] > 0
    assert re.search(
        r"HybridOptimization: Likely cause: vanishing signal.*gain=4.*\n.*SigmaSVD \(factored\)", caplog.text
    )
    torch.save(callback.state_dict(), stored := io.BytesIO())
    (loaded := HybridOptimization()).load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    assert loaded.causes == callback.causes


def test_a_plateau_that_fits_no_cause_is_said_to(caplog):
    caplog.set_level("INFO", "lightning.pytorch.utilities.rank_zero")
    module = Parity()
    module.lr = 3e-3
    fit(module, parity_loader(100), callback := HybridOptimization("monitor"), max_steps=100)
    assert callback.causes == []
    assert NO_CAUSE in caplog.text


@pytest.mark.slow
def test_a_schedule_that_ends_too_soon():
    fit(Regressor(optimizer=fading), full_batch(), callback := HybridOptimization("monitor"), max_steps=250)
    assert callback.causes[0].name == "learning rate too low"
    assert "schedule" in callback.causes[0].advice


@pytest.mark.parametrize(
    ("make", "where", "words"),
    [
        (saddle, "network.0, network.2", "all zero"),
        (
            lambda: Regressor(optimizer=lambda m: torch.optim.Adam(m.network[2].parameters())),
            "network.0, network.4",
            "no optimizer",
        ),
    ],
)
def test_other_ways_to_get_no_gradient(make, where, words):
    fit(make(), loader(), callback := HybridOptimization("monitor"), max_steps=100)
    assert (callback.causes[0].name, callback.causes[0].where) == ("no gradient", where)
    assert words in callback.causes[0].evidence


def test_a_frozen_or_an_unused_layer_is_no_cause():
    class Spare(Regressor):
        def loss(self, batch):
            self.pooler(batch[0])
            return super().loss(batch)

    module = Spare(lr=1e-2)
    module.pooler, module.unused = nn.Linear(6, 2), nn.Linear(2, 2)
    module.network[0].requires_grad_(False)
    fit(module, loader(), callback := HybridOptimization("monitor"), max_steps=200)
    assert "no gradient" not in [cause.name for cause in callback.causes]


def test_a_loss_that_turns_nan_without_rising_is_not_blamed_on_the_rate():
    class Broken(Regressor):
        def loss(self, batch):
            return super().loss(batch) * (1.0 if self.global_step < 25 else torch.nan)

    fit(Broken(lr=1e-2), loader(), callback := HybridOptimization("monitor"), max_steps=60)
    assert callback.causes == []


def test_a_rate_of_zero():
    fit(Regressor(lr=0.0), loader(), callback := HybridOptimization(), max_steps=60)
    assert [cause.name for cause in callback.causes] == ["learning rate too low"]


@pytest.mark.slow
def test_large_inputs_that_are_normalized_are_no_vanishing_signal():
    network = nn.Sequential(nn.Linear(6, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Linear(8, 2))
    data = Rows(1000 * torch.randn(2048, 6), torch.randn(2048, 2)).loader(64)
    fit(Regressor(network, lr=1e-2), data, callback := HybridOptimization("monitor"), max_steps=100)
    assert "vanishing signal" not in [cause.name for cause in callback.causes]


def test_a_faint_start_that_training_has_made_up_for_is_no_cause():
    """The noise of the labels keeps the loss high, so the run is diagnosed as slow."""
    error = train(Case("mlp", "gelu", 6, noise=0.6, steps=900), callback := HybridOptimization("monitor"))
    assert error < 0.2
    assert "vanishing signal" not in [cause.name for cause in callback.causes]


def test_units_that_training_saturates_are_cured_by_a_lower_rate():
    case = Case("mlp", "tanh", 6, lr=0.3, steps=120)
    before = train(case, callback := HybridOptimization("monitor"))
    advice = {cause.name: cause.advice for cause in callback.causes}
    assert "a tenth of the learning rate" in advice["saturated units"]
    assert train(case.but(lr=case.lr / 10)) < before / 3


def test_a_bare_matrix_that_is_cut_off():
    class Bare(nn.Module):
        def __init__(self):
            super().__init__()
            self.inner, self.outer = nn.Parameter(torch.randn(6, 3)), nn.Parameter(torch.randn(3, 2))

        def forward(self, x):
            return (x @ self.inner).tanh().detach() @ self.outer

    fit(Regressor(Bare(), lr=1e-2), loader(), callback := HybridOptimization("monitor"), max_steps=100)
    assert (callback.causes[0].name, callback.causes[0].where) == ("no gradient", "network")


def test_a_later_examination_puts_the_rate_before_the_damage_that_it_did():
    findings, (rate, dead) = Findings(), (Cause(name, "", "", "") for name in ("learning rate too high", "dead units"))
    findings.on_causes([dead], 50, 1.0, troubled=False)
    findings.on_causes([rate, dead], 90, 1.0, troubled=True)
    assert findings.causes == [rate, dead]


@pytest.mark.slow
def test_a_classifier_that_has_separated_its_data_is_not_told_to_raise_the_rate():
    x = torch.randn(64, 30)
    module, data = Parity(), Rows(x, (x[:, :1] > 0).float()).loader(64)
    module.lr = 1e-2
    fit(module, data, callback := HybridOptimization("monitor", "factored"), max_steps=1000)
    assert any(event.details["stalled"] for event in callback.events if event.kind == "probe")
    assert callback.causes == []
