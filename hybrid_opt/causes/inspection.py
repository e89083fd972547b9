"""One pass of the loss, searched for the mistakes that lie outside the layers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor, nn

from hybrid_opt.causes.cause import ATTENTION, Cause, Doubt
from hybrid_opt.causes.graph import averaged_nodes, leaves_of, source_of
from hybrid_opt.causes.losses import broadcast, last_activation
from hybrid_opt.causes.mixing import Suspects
from hybrid_opt.causes.scales import input_scale, target_scale
from hybrid_opt.causes.unheld import Unheld, find_unheld, made_in_forward
from hybrid_opt.causes.watch import Watch, plain
from hybrid_opt.curvature.outliers import trained_share
from hybrid_opt.curvature.residual.nodes import Node
from hybrid_opt.curvature.vectors import stacked
from hybrid_opt.runtime.batches import Kept, sample_count
from hybrid_opt.runtime.evaluator import Evaluate

# With this much of each row's weight on one key, next to no gradient reaches the others' scores.
_SATURATED = 0.8


@dataclass
class Inspection:
    """`certain` causes need no trial. `attention` counts only at the first weights: training may sharpen it."""

    loss: float
    certain: list[Cause] = field(default_factory=list)
    attention: Cause | None = None
    doubts: list[Doubt] = field(default_factory=list)
    unheld: list[Unheld] = field(default_factory=list)
    may_mix_rows: bool = False

    @property
    def checksums(self) -> dict[str, float]:
        """Of the unheld tensors, by name."""
        names = dict.fromkeys(one.name for one in self.unheld)
        return {name: math.fsum(one.checksum for one in self.unheld if one.name == name) for name in names}


def inspect_pass(evaluate: Evaluate, kept: Kept, model: nn.Module, held: set[Tensor]) -> Inspection | None:
    """`held` is what the optimizers hold. None if the batch is skipped."""
    with Suspects(model, sample_count(kept.batch)).watching() as suspects, Watch(model).watching() as watch:
        loss = evaluate(kept)
    if loss is None:
        return None
    averaged, loosely = averaged_nodes(loss), averaged_nodes(loss, loosely=True)
    unreachable = last_activation(watch, averaged, loosely)
    doubts = [input_scale(watch, model), None if unreachable else target_scale(watch, averaged, model)]
    found = Inspection(float(plain(loss)), [], _attention(watch, averaged, model), list(filter(None, doubts)))
    found.may_mix_rows = suspects.are_worth_a_test
    # Before another pass, since each has its own copies of the module's plain tensors.
    found.unheld = find_unheld(loss, watch, model, held)
    made = _random_layers(watch, loss, lambda: evaluate(replace(kept, seed=kept.seed + 1)), model)
    found.certain = list(filter(None, [broadcast(watch, averaged, loosely), unreachable, made]))
    return found


def _random_layers(watch: Watch, loss: Tensor, again: Callable[[], object], model: nn.Module) -> Cause | None:
    """One whose weights are set to a fixed filter is the same under another seed."""
    used = set(leaves_of(loss)) if watch.made else set()
    if used.isdisjoint(watch.made):
        return None
    with Watch(model).watching() as other:
        again()
    pairs = zip(watch.made.items(), other.made, strict=False)
    places = [place for (one, place), twin in pairs if one in used and not torch.equal(one, twin)]
    return made_in_forward(places) if places else None


def _attention(watch: Watch, averaged: set[Node], model: nn.Module) -> Cause | None:
    """A softmax that goes into the loss is a prediction, and a trained model may attend sharply."""
    outputs = averaged | {source_of(operand) for call in watch.calls for operand in call.operands}
    inner = [one for one in watch.attention if one.node is None or one.node not in outputs]
    figures = (
        stacked([figure for one in inner for figure in (one.peak, one.spread)]).view(-1, 2).tolist() if inner else []
    )
    saturated = [(one.place, *pair) for one, pair in zip(inner, figures, strict=True) if pair[0] > _SATURATED]
    if not saturated or trained_share(model.parameters()) > 1 / 2:
        return None
    place, peak, spread = saturated[0]
    seen = (
        f"The softmax puts {peak:.0%} of each row's weight on one key, since the scores spread by {spread:.3g}, where "
        "about 1 is wanted."
    )
    advice = (
        f"Divide the scores by about {spread:.2g}. Check their factor of 1/√d, and normalize the attention's input."
    )
    return Cause(ATTENTION, place, seen, advice)
