"""The manual's examples run and print what their pages show, its links lead somewhere, and its lists are whole."""

import contextlib
import inspect
import io
import logging
import re
import shlex
import sys
import warnings
from pathlib import Path
from typing import get_args

import pytest
import torch
from lightning_utilities.core import rank_zero

import hybrid_opt
from hybrid_opt import HybridOptimization
from hybrid_opt.causes import diagnoses
from hybrid_opt.command import main
from hybrid_opt.methods import registry
from hybrid_opt.policy.events import Kind
from hybrid_opt.reporting import names
from hybrid_opt.tasks.networks import perceptron
from tests.training import Regressor, final_loss, fit, loader

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
GUIDE = ROOT / "docs/contributing.md"
# As torchrun sets it for one process. Port 0 is any free one.
ONE_RANK = {"RANK": "0", "WORLD_SIZE": "1", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0"}

NUMBER = r"(?<![\w.])-?\d(?:[\d,]*\d)?(?:\.\d+)?(?:e[-+]\d+)?"
# Another processor rounds differently, so it may decide a close trial otherwise. These sentences tell such outcomes.
OUTCOMES = (
    r"Rotated steps won a trial",
    r"That lead was challenged",
    r"Training stalled at step",
    r"From step \d",
    r"\d+ AdamW? steps, ",
    r"This run began with other settings",
)
_OUTCOME = re.compile("(?:{}).*?\\.(?=\\s|$)".format("|".join(OUTCOMES).replace(" ", r"\s+")), re.DOTALL)


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def examples(page):
    """Each block of Python, and each command whose output is shown: its language, its code and that output."""
    found = blocks(page)
    outputs = [text if language == "text" else None for language, text in found[1:]] + [None]
    return [
        (language, code, shown)
        for (language, code), shown in zip(found, outputs, strict=False)
        if language == "python" or (shown and code.startswith("hybrid-opt "))
    ]


def printed(language, code, namespace):
    """What a terminal would show: prints, warnings, and Lightning's log, which has the callback's summary."""
    handler = logging.StreamHandler(terminal := io.StringIO())
    with contextlib.redirect_stdout(terminal), warnings.catch_warnings(), contextlib.ExitStack() as undo:
        # Lightning's own notes go to the logger of whichever of its packages was imported last.
        for log in {logging.getLogger("lightning.pytorch.utilities.rank_zero"), rank_zero.log}:
            undo.callback(log.setLevel, log.level)
            undo.callback(log.removeHandler, handler)
            log.setLevel(logging.INFO)
            log.addHandler(handler)
        warnings.simplefilter("always")
        warnings.showwarning = lambda message, category, *_: print(f"{category.__name__}: {message}")
        if language == "python":
            exec(code, namespace)
        else:
            assert main(shlex.split(code)[1:]) == 0
    return terminal.getvalue()


def is_near(shown, found):
    """Within a factor of 1.5, or within two in the last decimal place, or within float32's noise."""
    places = re.fullmatch(r"-?\d+\.(\d+)", shown)
    slack = 2.5 * 10.0 ** -len(places[1]) if places else 1e-6
    one, other = (float(number.replace(",", "")) for number in (shown, found))
    return abs(one - other) <= max(slack, max(abs(one), abs(other)) / 3)


def first_missing(shown, output):
    """The first line of `shown` that `output` lacks. Lines come in order, and libraries may print others between them.

    Words must be equal and numbers near. A learning rate may be any, since trials choose it.
    """
    shown, output = (re.sub(rf"lr={NUMBER}", "lr=", text) for text in (_OUTCOME.sub("\n", shown), output))
    output, start = " ".join(output.split()), 0
    for line in filter(None, (" ".join(line.split()) for line in shown.splitlines())):
        pattern = re.compile(f"({NUMBER})".join(map(re.escape, re.split(NUMBER, line))))
        matches = pattern.finditer(output, start)
        if not (match := next((m for m in matches if all(map(is_near, re.findall(NUMBER, line), m.groups()))), None)):
            return line
        start = match.end()
    return None


@pytest.mark.parametrize("page", [p for p in PAGES if p != GUIDE and examples(p)], ids=lambda page: page.name)
def test_the_examples_print_what_the_page_shows(page, monkeypatch):
    for name, value in ONE_RANK.items() if page.name == "distributed.md" else ():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(sys, "argv", ["example"])
    namespace = {"__name__": "__main__"}
    for language, code, shown in examples(page):
        assert shown, f"No output follows this example:\n{code}"
        output = printed(language, code, namespace)
        assert first_missing(shown, output) is None, output


@pytest.mark.parametrize(
    ("output", "missing"),
    [
        ("Led at lr=0.066. 3 Adam steps, 1 trial.\nA tip.\nloss: 0.02\nsame: True", None),
        ("Led at lr=0.022.\nloss: 0.08\nsame: True", "loss: 0.01"),
        ("Led at lr=0.022.\nloss: nan\nsame: True", "loss: 0.01"),
        ("Led at lr=0.022.\nloss: 0.01\nsame: False", "same: True"),
        ("Led at lr=0.022.\nsame: True\nloss: 0.01", "same: True"),
        ("loss: 0.01\nsame: True", "Led at lr=."),
    ],
)
def test_the_comparison_allows_for_rounding_and_for_nothing_else(output, missing):
    assert first_missing("Led at lr=0.022. 2 Adam steps,\n0 trials.\nloss: 0.01\nsame: True", output) == missing


@pytest.mark.parametrize(
    "page", [p for p in PAGES if p.name not in ("benchmarks.md", GUIDE.name)], ids=lambda page: page.name
)
def test_a_page_opens_with_an_example(page):
    opening = page.read_text("utf-8").partition("\n## ")[0]
    assert examples(page)[0][1] in opening


def test_the_guides_method_wins_a_trial_and_takes_the_steps(monkeypatch):
    exec(examples(GUIDE)[0][1], added := {})
    monkeypatch.setattr(registry, "METHODS", (added["SignDescent"], registry.UserOptimizer))
    # Gradients this faint leave SGD where it is, and their signs do not shrink.
    module, callback = Regressor(optimizer=lambda own: torch.optim.SGD(own.parameters(), 1e-2)), HybridOptimization()
    module.loss, start = lambda batch: 1e-4 * Regressor.loss(module, batch), final_loss(module)
    fit(module, loader(2048), callback, max_steps=400)
    assert callback.trials[0].winner.method == "sign"
    assert final_loss(module) < 0.5 * start


def test_the_guides_cause_is_named(monkeypatch):
    exec(examples(GUIDE)[1][1], added := {})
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


def test_every_metric_and_kind_of_event_is_documented():
    text = (ROOT / "docs/reference.md").read_text("utf-8")
    metrics = [value for name, value in vars(names).items() if name.isupper() and value.startswith("hybrid")]
    assert [name for name in (*metrics, *get_args(Kind)) if f"`{name}`" not in text] == []


@pytest.mark.parametrize(
    ("name", "page"),
    [
        ("HybridOptimization", "reference.md"),
        ("Hybrid", "reference.md"),
        ("attach", "reference.md"),
        ("RotatedAdam", "rotated-adam.md"),
        ("SigmaSVD", "sigmasvd.md"),
    ],
)
def test_every_optional_argument_is_documented(name, page):
    text, arguments = (ROOT / "docs" / page).read_text("utf-8"), inspect.signature(getattr(hybrid_opt, name)).parameters
    assert [key for key, one in arguments.items() if one.default is not one.empty and f"`{key}`" not in text] == []
