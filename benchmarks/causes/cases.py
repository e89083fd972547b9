"""What is planted, what its cause must say, and the healthy runs."""

import re
from dataclasses import dataclass, replace
from itertools import cycle

from benchmarks.causes.setups import Setup
from hybrid_opt import HybridOptimization


@dataclass(frozen=True)
class Mistake:
    """`words` must be in the first cause. `cured` is the twist that following its advice leaves."""

    words: str
    regression: bool = False
    cured: str = ""
    models: tuple[str, ...] = ("mlp", "cnn", "gru")


MISTAKES = {
    "decay stepped too often": Mistake('StepLR.*"interval": "epoch"'),
    "warm-up stepped too seldom": Mistake('LinearLR.*"interval": "step"', cured="warm-up"),
    "schedule at zero": Mistake("has been 0.*schedule"),
    "loose constant": Mistake("in offset.*nn.Parameter", regression=True, cured="held constant"),
    "plain list": Mistake("in hidden.*ModuleList", regression=True),
    "layer made in forward": Mistake(r"in forward \(setups.py.*__init__"),
    "omitted layers": Mistake("in body.*self.parameters"),
    "broadcast": Mistake(r"in training_step \(setups.py.*view_as", regression=True),
    "last sigmoid": Mistake(r"in forward \(setups.py.*Remove that activation", regression=True),
    "softmax before cross-entropy": Mistake("Remove the softmax", models=("cnn", "gru", "transformer")),
    "wild inputs": Mistake("in body.*Standardize the inputs", regression=True),
    "wild targets": Mistake("Standardize the targets", regression=True),
    "strong decay": Mistake("weight_decay=0"),
    "strong decoupled decay": Mistake("weight_decay=0"),
    "saturated attention": Mistake("in body.*Divide the scores", models=("transformer", "sdpa", "softmax")),
}
_ON_LABELS = ("", "frozen body", "raw pixels", "label smoothing", "teacher in a list", "usual decay", "one cycle")
_ON_LABELS += ("warm-up", "cosine by epochs", "restarts", "warm-up by epochs")
_ON_VALUES = ("", "sigmoid in range", "chamfer distance", "pairs of outputs", "held constant", "usual decay")


def planted(name: str) -> list[Setup]:
    return [Setup(model, name, MISTAKES[name].regression) for model in MISTAKES[name].models]


def cured(setup: Setup) -> Setup:
    return replace(setup, twist=MISTAKES[setup.twist].cured)


def is_named_first(setup: Setup, callback: HybridOptimization) -> bool:
    return any(re.search(MISTAKES[setup.twist].words, str(cause)) for cause in callback.causes[:1])


def healthy(count: int, first_seed: int = 0) -> list[Setup]:
    """Most have something that looks like a mistake."""
    twists = [(twist, False) for twist in _ON_LABELS] + [(twist, True) for twist in _ON_VALUES]
    kinds = zip(
        cycle(twists),
        cycle(("mlp", "cnn", "gru", "transformer", "sdpa")),
        cycle(("Adam", "AdamW", "SGD")),
        range(count),
        strict=False,
    )
    # SGD would need another rate for the constant's large factor.
    return [
        Setup(model, twist, regression, "Adam" if twist == "held constant" else optimizer, seed=first_seed + seed)
        for (twist, regression), model, optimizer, seed in kinds
    ]
