"""Mistakes between a model's outputs and its loss. One pass proves them, so no trial is needed."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from hybrid_opt.causes.cause import BROADCAST, LAST_ACTIVATION, Cause
from hybrid_opt.causes.graph import is_learnt, sized_nodes, source_of
from hybrid_opt.causes.watch import DIFFERENCES, PAIRINGS, Call, Watch, plain
from hybrid_opt.curvature.residual.nodes import Node, kind_of

# Noise may put a few targets out of reach. It counts from this share of their variance.
_UNREACHED_SHARE = 0.08


def broadcast(watch: Watch, averaged: set[Node], loosely_averaged: set[Node]) -> Cause | None:
    """A loss that means to compare all pairs takes their minimum or a kernel, or pairs a tensor with itself too."""
    spread = [call for call in watch.calls if call.name in DIFFERENCES | PAIRINGS and _spreads(*call.operands)]
    if any(len({source_of(operand) for operand in call.operands}) == 1 for call in spread):
        return None
    for call in spread:
        one, other = call.operands
        if one.squeeze().shape == other.squeeze().shape and _is_loss_term(call, averaged, loosely_averaged):
            shapes = [tuple(operand.shape) for operand in call.operands]
            seen = (
                f"Shapes {shapes[0]} and {shapes[1]} broadcast to {tuple(torch.broadcast_shapes(*shapes))}, so the "
                "loss compares every output with every target, and is lowest at their mean."
            )
            return Cause(BROADCAST, call.place, seen, "Give both one shape, as with `target.view_as(output)`.")
    return None


def _is_loss_term(call: Call, averaged: set[Node], loosely_averaged: set[Node]) -> bool:
    """Outer products, and hinges on pairs of outputs, are often meant. So those must go straight into the loss."""
    learnt = [operand for operand in call.operands if is_learnt(operand)]
    if call.name == "mul":
        return call.node in averaged and len(learnt) == 1 and not _is_parameter(learnt[0])
    return call.node in (loosely_averaged if len(learnt) == 1 and call.name != "add" else averaged)


def _spreads(one: Tensor, other: Tensor) -> bool:
    return math.prod(torch.broadcast_shapes(one.shape, other.shape)) > one.numel()


def _is_parameter(tensor: Tensor) -> bool:
    return tensor.is_leaf or hasattr(source_of(tensor), "variable")


def comparisons(watch: Watch, averaged: set[Node]) -> Iterator[tuple[Call, Tensor, Tensor]]:
    """Each difference that goes into the loss, with its output and its target."""
    sized = sized_nodes(averaged)
    for call in watch.calls:
        if (
            call.name in DIFFERENCES
            and call.node in (averaged if "loss" in call.name else sized)
            and not _spreads(*call.operands)
        ):
            learnt = list(map(is_learnt, call.operands))
            if sum(learnt) == 1 and not any(operand.is_complex() for operand in call.operands):
                yield call, call.operands[learnt[1]], call.operands[learnt[0]]


def last_activation(watch: Watch, averaged: set[Node], loosely_averaged: set[Node]) -> Cause | None:
    found = [_out_of_range(watch, output, target) for _, output, target in comparisons(watch, averaged)]
    found += [_squashed_logits(watch, call) for call in watch.calls if call.node in loosely_averaged]
    return next(filter(None, found), None)


def _out_of_range(watch: Watch, output: Tensor, target: Tensor) -> Cause | None:
    if not (bounded := watch.bounded.get(source_of(output))):
        return None
    low, high, values = bounded.low, bounded.high, plain(target)
    excess = values - values.clamp(low, high)
    figures = excess.square().mean(), values.var(), (excess != 0).float().mean(), *values.aminmax()
    unreached, variance, share, least, most = torch.stack(figures).tolist()
    if not unreached > _UNREACHED_SHARE * variance > 0:
        return None
    bounds = f"between {low:g} and {high:g}" if high < math.inf else f"above {low:g}"
    seen = (
        f"The last {bounded.name} keeps the outputs {bounds}, but {share:.0%} of the targets, which run from "
        f"{least:.3g} to {most:.3g}, are out of that range."
    )
    advice = "Remove that activation, or scale the targets into its range."
    return Cause(LAST_ACTIVATION, bounded.place, seen, advice)


def _squashed_logits(watch: Watch, call: Call) -> Cause | None:
    if call.name in DIFFERENCES | PAIRINGS or not (node := source_of(call.operands[0])):
        return None
    if (kind := kind_of(node)) not in ("Softmax", "Sigmoid", "Tanh"):
        return None
    if call.name == "nll_loss":
        seen, advice = f"nll_loss expects logarithms, but gets the output of a {kind.lower()}.", "Use `log_softmax`."
    else:
        loss = "cross-entropy" if call.name == "log_softmax" else call.name
        seen = f"A {kind.lower()} comes before {loss}, which expects logits. So no prediction can be confident."
        advice = f"Remove the {kind.lower()}, and pass the last layer's output as it is."
    return Cause(LAST_ACTIVATION, watch.bounded[node].place if node in watch.bounded else call.place, seen, advice)
