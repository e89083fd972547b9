"""What happened in a run, in plain words."""

from collections import Counter
from dataclasses import asdict
from typing import Any

from hybrid_opt.policy.causes import Cause
from hybrid_opt.policy.controller import Controller
from hybrid_opt.policy.events import Event
from hybrid_opt.remedies.choice import NAMES
from hybrid_opt.remedies.rotated import Rotated
from hybrid_opt.reporting.record import Run
from hybrid_opt.reporting.series import seconds_by_remedy
from hybrid_opt.reporting.switches import Episode, episodes

_PLACES = {
    "saddle": "at a saddle: the loss curves down in some directions",
    "flat region": "in a flat region: along some directions the loss has next to no curvature",
    "ill-conditioned": "in an ill-conditioned valley: a Newton step promises more than the optimizer gains",
    "plateau": "on a plateau, or at this model's floor: it does not do far better than one that ignores its inputs",
    "near a minimum": "near a minimum, as far as the probe could see",
    "noise-limited": "where a Newton step gained nothing beyond its batch's noise",
}
NO_CAUSE = "No known cause fits what was measured of the layers and of the optimizer's step."


def summary(controller: Controller) -> dict[str, Any]:
    return asdict(controller.counts) | {f"{name}_steps": controller.ledger.steps.get(name, 0) for name in NAMES}


def short_summary(controller: Controller) -> str:
    """A line for each cause, one for what was done, and one of counts."""
    counts, rotated, inquiry = controller.counts, controller.ledger.steps.get(Rotated.name), controller.inquiry
    story = _story(controller.events, controller.mode, bool(inquiry.causes or inquiry.unexplained))
    tally = (
        f"{counts.adam_steps:,} Adam steps, {counts.sigmasvd_steps:,} SigmaSVD steps"
        f"{_by_remedy(controller.ledger.steps)}, {f'{rotated:,} rotated steps, ' if rotated else ''}"
        f"{counts.probes:,} probes, {counts.switches} switches, {counts.rollbacks} rollbacks, "
        f"and the extra work of {counts.extra_work:,.0f} Adam steps."
    )
    return "\n".join([*explanation(inquiry.causes, inquiry.unexplained), " ".join(story), tally])


def explanation(causes: list[Cause], unexplained: bool) -> list[str]:
    told = [f"{'Also' if i else 'Likely cause'}: {cause}" for i, cause in enumerate(causes)]
    return told or [NO_CAUSE] * unexplained


def _by_remedy(steps: dict[str, int]) -> str:
    """Those that count as SigmaSVD's."""
    parts = [f"{count:,} {name}" for name, count in steps.items() if name != Rotated.name]
    return f" ({', '.join(parts)})" if parts else ""


def verdict(run: Run) -> list[str]:
    """What follows the causes: where training stalled, which remedies ran, and what they gained and cost."""
    sentences, steps = _story(run.events, run.mode, bool(run.causes or run.unexplained)), run.rows["step"]
    losses = [row["loss"] for row in steps if "loss" in row]
    if spent := [f"{name} steps took {seconds:.1f} s" for name, seconds in seconds_by_remedy(run).items()]:
        sentences.append(f"Of the run's {run.seconds:.1f} s, {' and '.join(spent)}.")
    if losses:
        length = f"{run.length or steps[-1]['step'] + 1:,} steps"
        sentences.append(f"In {length} the training loss went from {losses[0]:.4g} to {losses[-1]:.4g}.")
    if not run.finished:
        sentences.append("The record stops before the end of the fit: the run was killed, or is still going.")
    return sentences


def _story(events: list[Event], mode: str, troubled: bool) -> list[str]:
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
        return failures or [f"{'Training' if troubled else 'No stall was found, and training'} was left as it was."]
    gains = [_gains(phases, mode)] if phases or not stints else []
    return [*sentences, *_restarts(events), *gains, *_stints(stints), *_cut_short(events), *_caveats(events), *failures]


def _restarts(events: list[Event]) -> list[str]:
    return [
        f"It started again from the first weights{', rescaled' * ('shrinkage' in event.details)}."
        for event in events
        if event.kind == "rewind"
    ][:1]


def _stints(stints: list[Episode]) -> list[str]:
    ends = [(stint.start.step, stint.end.details) for stint in stints if stint.end]
    sentences = [
        f"From step {step:,}, {end['steps']:,} rotated steps took the training loss from {end['loss_before']:.4g} "
        f"to {end['loss_after']:.4g}, for the work of {end['work']:,.0f} Adam steps."
        for step, end in ends
        if end["paid"]
    ][:2]
    if idle := sum(int(end["steps"]) for _, end in ends if not end["paid"]):
        sentences.append(f"{idle:,} rotated steps did not halve the loss.")
    return sentences


def _caveats(events: list[Event]) -> list[str]:
    undone = [event for event in events if event.kind == "rollback" and event.details.get("diagnosis") == "overfitting"]
    notes = [event.reason for event in events if event.kind in ("exempt", "unchecked")]
    return [*map(_undoing, undone[:1]), *notes[:3]]


def _undoing(event: Event) -> str:
    metric, before, after = (event.details[name] for name in ("metric", "metric_before", "metric_after"))
    sure = bool(event.details.get("all_undone"))
    return (
        f"At step {event.step:,} the latest steps were undone {'for' if sure else 'as possible'} overfitting: {metric} "
        f"had gone from {before:.4g} to {after:.4g}.{' Try more data or regularization.' * sure}"
    )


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
    who = f"SigmaSVD ({', '.join(names)} steps)" if (names := _remedies(phases)) else "SigmaSVD"
    kept = [end for end in ends if "loss_after" in end]
    if not kept:
        return f"{who} found no gain, so its steps were undone. Trying cost the work of {work:,.0f} Adam steps."
    best = max(kept, key=lambda end: float(end["loss_before"]) - float(end["loss_after"]))
    change = f"from {float(best['loss_before']):.4g} to {float(best['loss_after']):.4g}"
    if len(ends) == 1:
        return f"{who} took the loss {change}, for the work of {work:,.0f} Adam steps."
    return (
        f"{len(kept)} of {len(ends)} phases of {who} lowered the loss, the best one {change}. "
        f"Together they cost the work of {work:,.0f} Adam steps."
    )


def _remedies(phases: list[Episode]) -> list[str]:
    return list(dict.fromkeys(name for phase in phases for name in phase.remedies))
