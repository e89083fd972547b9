import ast
import re
from pathlib import Path

import pytest
import torch

from hybrid_opt import HybridOptimization
from hybrid_opt.causes import diagnoses
from hybrid_opt.methods import registry
from hybrid_opt.reporting import names
from hybrid_opt.tasks.networks import perceptron
from tests.training import Regressor, deep_sigmoid, final_loss, fit, loader

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
GUIDE = ROOT / "docs/contributing.md"
FLOORS = [
    "curvature",
    "solver",
    "optim",
    "runtime",
    "methods",
    "policy",
    "causes",
    "reporting",
    "engine",
    "hosts",
    "tasks",
    "paper",
    "command",
]


def examples(*pages):
    return [code for page in pages for code in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)]


EXAMPLES = examples(*(page for page in PAGES if page != GUIDE))


@pytest.mark.parametrize("code", EXAMPLES, ids=range(len(EXAMPLES)))
def test_the_examples_run(code):
    given = {"model": deep_sigmoid(), "loader": loader(2048, 128)}
    exec(code, given)
    if "trainer" in given:
        assert final_loss(given["model"]) < 0.5
    elif "assert " not in code:
        # The README's five lines, which learn the identity.
        assert (given["model"](given["x"]) - given["x"]).square().mean() < 1e-3


def test_the_guides_method_wins_a_trial_and_takes_the_steps(monkeypatch):
    exec(examples(GUIDE)[0], added := {})
    monkeypatch.setattr(registry, "METHODS", (added["SignDescent"], registry.UserOptimizer))
    # Gradients this faint leave SGD where it is, and their signs do not shrink.
    module, callback = Regressor(optimizer=lambda own: torch.optim.SGD(own.parameters(), 1e-2)), HybridOptimization()
    module.loss, start = lambda batch: 1e-4 * Regressor.loss(module, batch), final_loss(module)
    fit(module, loader(2048), callback, max_steps=400)
    assert callback.trials[0].winner.method == "sign"
    assert final_loss(module) < 0.5 * start


def test_the_guides_cause_is_named(monkeypatch):
    exec(examples(GUIDE)[1], added := {})
    monkeypatch.setattr(diagnoses, "find_causes", lambda evidence, *_, **__: [added["exploding_signal"](evidence)])
    module, callback = Regressor(perceptron([6, *[16] * 4, 2], "relu"), lr=1e-6), HybridOptimization("monitor")
    for param in module.parameters():
        param.data *= 20
    fit(module, loader(2048), callback, max_steps=120)
    assert [(cause.name, cause.where) for cause in callback.causes] == [("exploding signal", "network.0 to network.8")]


def anchors(path):
    headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).strip().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        assert (path := page.parent / (target or page.name)).exists()
        assert not anchor or anchor in anchors(path), f"{target}#{anchor}"


def test_every_metric_is_documented():
    text = (ROOT / "docs/reference.md").read_text("utf-8")
    metrics = [value for name, value in vars(names).items() if name.isupper() and value.startswith("hybrid")]
    assert [metric for metric in metrics if f"`{metric}`" not in text] == []


@pytest.mark.parametrize("floor", FLOORS)
def test_imports_point_down_and_the_mathematics_is_free_of_lightning(floor):
    forbidden = [f"hybrid_opt.{name}" for name in FLOORS[FLOORS.index(floor) + 1 :]]
    forbidden += ["lightning", "pytorch_lightning"] * (FLOORS.index(floor) < FLOORS.index("hosts"))
    nodes = [n for path in (ROOT / "hybrid_opt" / floor).rglob("*.py") for n in ast.walk(ast.parse(path.read_bytes()))]
    imported = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    imported += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    assert imported
    assert [name for name in imported if any(f"{name}.".startswith(f"{top}.") for top in forbidden)] == []
