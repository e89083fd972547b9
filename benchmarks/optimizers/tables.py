"""The outcomes as Markdown."""

import math
from itertools import pairwise

from benchmarks.optimizers.runs import MULTIPLES, PEERS, VARIANTS, Outcome
from benchmarks.ordinary.workloads import LEARNABLE, SET_ASIDE

_NAMES = {"adamw": "AdamW", "muon": "Muon", "soap": "SOAP"}


def tables(found: dict[str, list[Outcome]]) -> str:
    losses, times, rates = [], [], []
    for name in filter(found.__contains__, LEARNABLE):
        title = LEARNABLE[name].title + " (set aside)" * (name in SET_ASIDE)
        peers, plans = found[name][: len(PEERS)], found[name][len(PEERS) :]
        gap = plans[-1].loss / min(peer.loss for peer in peers) - 1
        tuned = (f"{peer.loss:.4g} at {peer.run.rate:g}" for peer in peers)
        losses.append([title, with_range(plans[-1]), *tuned, f"{gap:+.1%}"])
        costs = (f"{one.time_over(peers[0]):.2f}" for one in (plans[-1], *peers[1:]))
        times.append([title, *(time_to(peer, plans) for peer in peers), *costs])
    for name in filter(found.__contains__, VARIANTS):
        gap = found[name][MULTIPLES.index(1)].loss / min(one.loss for one in found[name]) - 1
        rates.append([VARIANTS[name].title, *(f"{one.loss:.4g}" for one in found[name]), f"{gap:+.1%}"])
    names = [_NAMES[peer] for peer in PEERS]
    time_heads = [*(f"to {name}'s loss" for name in names), *(f"a step of {n}" for n in ("RotatedAdam", *names[1:]))]
    parts = [
        table(["workload", "RotatedAdam", *names, "against the best"], losses),
        table(["workload", *time_heads], times),
        table(["workload", *(f"{multiple:g}×" for multiple in MULTIPLES), "1× against the best"], rates),
        table(["fine-tune, the recipe", "RotatedAdam"], [list(map(with_range, found.get("fine_tune", [])))]),
    ]
    return "\n".join(filter(None, parts))


def time_to(peer: Outcome, plans: list[Outcome]) -> str:
    """Over the peer's time. It is interpolated between the two plans that end on either side of its loss."""
    if plans[0].loss <= peer.loss:
        return f"≤ {plans[0].time_over(peer):.2f}"
    for short, long in pairwise(plans):
        if long.loss <= peer.loss:
            way = (short.loss - peer.loss) / (short.loss - long.loss)
            return f"{math.pow(short.time_over(peer), 1 - way) * math.pow(long.time_over(peer), way):.2f}"
    return "not reached"


def with_range(outcome: Outcome) -> str:
    return f"{outcome.loss:.4g} ({min(outcome.losses):.4g} to {max(outcome.losses):.4g})"


def table(heads: list[str], rows: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (heads, ["---"] * len(heads), *rows)) if any(rows) else ""
