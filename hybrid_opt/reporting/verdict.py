"""What happened in a run, in plain words."""

from collections import Counter
from dataclasses import asdict
from typing import Any

from hybrid_opt.policy.constants import SHORTEST_STINT
from hybrid_opt.policy.controller import Controller
from hybrid_opt.policy.events import Event
from hybrid_opt.remedies.choice import NAMES
from hybrid_opt.remedies.rotated import Rotated
from hybrid_opt.reporting.record import Run
from hybrid_opt.reporting.series import sigmasvd_seconds
from hybrid_opt.reporting.switches import Episode, episodes

_PLACES = {
    "saddle": "at a saddle: the loss curves down in some directions, but the gradient hardly points along them",
    "flat region": "in a flat region: some layers have next to no effect on the loss, so little gradient reaches them",
    "ill-conditioned": "in an ill-conditioned valley: a few steep directions hold back the step in all the others",
    "plateau": "on a plateau, or at this model's floor: it does not do far better than one that ignores its inputs",
    "near a minimum": "near a minimum, as far as the probe could see",
    "noise-limited": "at the noise of its batches: try a larger batch or a lower learning rate",
}


def summary(controller: Controller) -> dict[str, Any]:
    return asdict(controller.counts) | {f"{name}_steps": controller.ledger.steps.get(name, 0) for name in NAMES}


def short_summary(controller: Controller) -> str:
    counts, rotated = controller.counts, controller.ledger.steps.get(Rotated.name)
    return (
        f"HybridOptimization: {counts.adam_steps:,} Adam steps, {counts.sigmasvd_steps:,} SigmaSVD steps"
        f"{_by_remedy(controller.ledger.steps)}, {f'{rotated:,} rotated steps, ' if rotated else ''}"
        f"{counts.probes:,} probes, {counts.switches} switches, {counts.rollbacks} rollbacks. "
        + " ".join(_story(controller.events, controller.mode))
    )


def _by_remedy(steps: dict[str, int]) -> str:
    """Those that count as SigmaSVD's."""
    parts = [f"{count:,} {name}" for name, count in steps.items() if name != Rotated.name]
    return f" ({', '.join(parts)})" if parts else ""


def verdict(run: Run) -> list[str]:
    """Where training stalled, what kind of place that was, and what the steps gained and cost."""
    sentences, steps = _story(run.events, run.mode), run.rows["step"]
    losses = [row["loss"] for row in steps if "loss" in row]
    if spent := sigmasvd_seconds(run):
        taken = _by_remedy(Counter(str(row["remedy"]) for row in steps if "remedy" in row))
        sentences.append(f"SigmaSVD steps{taken} took {spent:.1f} s of the run's {run.seconds:.1f} s.")
    if losses:
        length = f"{steps[-1]['step'] + 1:,} steps"
        sentences.append(f"In {length} the training loss went from {losses[0]:.4g} to {losses[-1]:.4g}.")
    if not run.finished:
        sentences.append("The record stops before the end of the fit: the run was killed, or is still going.")
    return sentences


def _story(events: list[Event], mode: str) -> list[str]:
    if mode == "off":
        return ["The optimizer ran alone, with no probes."]
    failures = [f"At step {event.step:,}: {event.reason}" for event in events if event.kind == "fallback"][:1]
    if mode == "always":
        return failures or ["SigmaSVD took the steps, as asked."]
    stalls = [event for event in events if event.kind == "probe" and event.details.get("stalled")]
    sentences = []
    if stalls:
        place = _PLACES.get(str(stalls[0].details.get("diagnosis")), "in a place of unknown kind")
        sentences.append(f"Training stalled at step {stalls[0].step:,}, {place}.")
    if later := Counter(str(event.details.get("diagnosis")) for event in stalls[1:]):
        sentences.append(f"Later stalls: {', '.join(f'{name} ({count})' for name, count in later.most_common())}.")
    if scouted := next((event for event in events if "scout_loss" in event.details), None):
        sentences.append(
            f"At step {scouted.step:,} a scout found {scouted.details.get('remedy')} steps far faster than Adam's."
        )
    phases, stints = ([part for part in episodes(events) if part.rotated == wanted] for wanted in (False, True))
    if not (sentences or stints):
        return failures or ["No stall was found, and training was left as it was."]
    gains = [_gains(phases, mode)] if phases or not stints else []
    return [*sentences, *gains, *_stints(stints), *_cut_short(events), *_caveats(events), *failures]


def _stints(stints: list[Episode]) -> list[str]:
    ends = [(stint.start.step, stint.end.details) for stint in stints if stint.end]
    sentences = [
        f"From step {step:,}, {end['steps']:,} rotated steps took the training loss from {end['loss_before']:.4g} "
        f"to {end['loss_after']:.4g}."
        for step, end in ends
        if end["paid"]
    ][:2]
    if (idle := sum(int(end["steps"]) for _, end in ends if not end["paid"])) >= SHORTEST_STINT / 2:
        sentences.append(f"{idle:,} rotated steps found no way down, so the loss may have been at its floor.")
    return sentences


def _caveats(events: list[Event]) -> list[str]:
    undone = [event for event in events if event.kind == "rollback" and event.details.get("diagnosis") == "overfitting"]
    sentences = [
        f"At step {event.step:,} the latest steps were undone for overfitting: {event.details['metric']} had gone from "
        f"{event.details['metric_before']:.4g} to {event.details['metric_after']:.4g}."
        + " Try more data or regularization."
        * bool(event.details.get("all_undone"))
        for event in undone[:1]
    ]
    return sentences + [event.reason for event in events if event.kind in ("exempt", "unchecked")][:3]


def _cut_short(events: list[Event]) -> list[str]:
    return [
        f"The budget ended a phase at step {event.step:,} while it still paid: raise budget, or pass budget=None."
        for event in events
        if event.details.get("still_paid")
    ][:1]


def _gains(phases: list[Episode], mode: str) -> str:
    ends = [phase.end.details for phase in phases if phase.end]
    if not ends:
        return "This run was only monitored." if mode == "monitor" else "No SigmaSVD phase was completed."
    work = sum(float(end.get("work", 0)) for end in ends)
    kept = [end for end in ends if "loss_after" in end]
    if not kept:
        return f"SigmaSVD found no gain, so its steps were undone. Trying cost the work of {work:,.0f} Adam steps."
    best = max(kept, key=lambda end: float(end["loss_before"]) - float(end["loss_after"]))
    change = f"from {float(best['loss_before']):.4g} to {float(best['loss_after']):.4g}"
    if len(ends) == 1:
        return f"SigmaSVD took the loss {change}, for the work of {work:,.0f} Adam steps."
    return (
        f"{len(kept)} of {len(ends)} SigmaSVD phases lowered the loss, the best one {change}. "
        f"Together they cost the work of {work:,.0f} Adam steps."
    )
