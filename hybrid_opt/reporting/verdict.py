"""What happened in a run, in plain words."""

import math
from collections import Counter
from dataclasses import asdict
from typing import Any, NamedTuple, Protocol

from hybrid_opt.causes.cause import Cause
from hybrid_opt.causes.findings import Findings
from hybrid_opt.methods.candidate import Candidate
from hybrid_opt.methods.method import NewtonType
from hybrid_opt.methods.registry import NAMES, kind_of
from hybrid_opt.policy.events import Event, TrialRecord, at_rate
from hybrid_opt.policy.journal import OFF, OPTIMIZER, Journal
from hybrid_opt.policy.steering import Steering
from hybrid_opt.reporting.record import Run
from hybrid_opt.reporting.series import seconds_by_method
from hybrid_opt.reporting.switches import Episode, episodes, steps_of

_PLACES = {
    "saddle": "at a saddle: the loss curves down in some directions",
    "flat region": "in a flat region: along some directions the loss has next to no curvature",
    "ill-conditioned": "in an ill-conditioned valley: a Newton step promises more than the optimizer gains",
    "plateau": "on a plateau, or at this model's floor: it does not do far better than one that ignores its inputs",
    "near a minimum": "near a minimum, as far as the probe could see",
    "noise-limited": "where a Newton step gained nothing beyond its batch's noise",
}
_MOST_TOLD = 3
# A stall shows over two spans of the default patience.
_SHORTEST_WATCH = 40


class _Trouble(NamedTuple):
    named: bool
    unexplained: bool


class Progress(Protocol):
    """The parts of the callback's state that are reported."""

    journal: Journal
    findings: Findings
    steering: Steering

    @property
    def learning_rate(self) -> float | None:
        """Where fast mode has set it."""


def summary(journal: Journal) -> dict[str, Any]:
    return asdict(journal.counts) | {f"{name}_steps": journal.steps.get(name, 0) for name in NAMES}


def short_summary(state: Progress) -> str:
    """A line for each cause, one for what was done, one of counts, and the way to repeat it."""
    journal, findings, counts = state.journal, state.findings, state.journal.counts
    troubled = _Trouble(bool(findings.causes), bool(findings.remark))
    story = _story(journal.events, journal.trials, journal.mode, troubled, journal.optimizer, journal.step)
    tally = {f"{journal.optimizer} step": counts.adam_steps}
    for name, count in journal.steps.items():
        # A candidate may be of the user's own kind.
        tally[f"{steps_of(name)} step"] = count + tally.get(f"{steps_of(name)} step", 0)
    tally |= {
        "probe": counts.probes,
        "trial": len(journal.trials),
        "switch": counts.switches,
        "rollback": counts.rollbacks,
    }
    listed = ", ".join(_counted(count, noun) for noun, count in tally.items())
    extra = f"the extra work of {_counted(round(counts.extra_work), f'{journal.optimizer} step')}"
    lines = [*explanation(findings.causes, findings.remark), " ".join(story), f"{listed}, and {extra}.", journal.advice]
    return "\n".join(filter(None, lines))


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith("ch") else "s")


def explanation(causes: list[Cause], remark: str) -> list[str]:
    told = [f"{'Also' if i else 'Likely cause'}: {cause}" for i, cause in enumerate(causes)]
    return told or [remark] * bool(remark)


def verdict(run: Run) -> list[str]:
    """What follows the causes: where training stalled, which methods ran, and what they gained and cost."""
    troubled, steps = _Trouble(bool(run.causes), bool(run.remark)), run.rows["step"]
    length = run.length or (steps[-1]["step"] + 1 if steps else 0)
    sentences = _story(run.events, run.trials, run.mode, troubled, run.optimizer, length)
    losses = [row["loss"] for row in steps if "loss" in row]
    if spent := [f"{steps_of(name)} steps took {seconds:.1f} s" for name, seconds in seconds_by_method(run).items()]:
        sentences.append(f"Of the run's {run.seconds:.1f} s, {' and '.join(spent)}.")
    if losses:
        sentences.append(
            f"In {_counted(length, 'step')} the training loss went from {losses[0]:.4g} to {losses[-1]:.4g}."
        )
    if not run.finished:
        sentences.append("The record stops before the end of the fit: the run was killed, or is still going.")
    return sentences


def _story(
    events: list[Event], trials: list[TrialRecord], mode: str, troubled: _Trouble, optimizer: str, steps: int
) -> list[str]:
    limits = [event.reason for event in events if event.kind == "sharded"]
    return [*_course(events, trials, mode, troubled, optimizer, steps), *limits[:1], *_comparison(events)]


def _comparison(events: list[Event]) -> list[str]:
    """A trial is short, so only a comparison says anything of the user's recipe as a whole."""
    if compared := [event.reason for event in events if event.kind == "compare"]:
        return compared[-1:]
    has_led = any(event.kind in ("lead", "trial_won") for event in events)
    has_returned = any(event.details.get("all_undone") for event in events)
    return ["To learn whether this beats your own recipe, pass compare=True."] * (has_led and not has_returned)


def _course(
    events: list[Event], trials: list[TrialRecord], mode: str, troubled: _Trouble, optimizer: str, steps: int
) -> list[str]:
    if mode == OFF:
        return ["The optimizer ran alone, with no probes."]
    failures = [f"At step {event.step:,}: {event.reason}" for event in events if event.kind == "fallback"]
    # In a race, a later one may have another cause and another result.
    failures = failures[:1] + failures[1:][-1:] * (mode == "fast")
    if mode == "always":
        return failures or ["Every step was a Newton-type step, as asked."]
    stalls = [event for event in events if event.kind == "probe" and event.details.get("stalled")]
    sentences = []
    if stalls:
        place = _PLACES.get(str(stalls[0].details.get("diagnosis")), "in a place of unknown kind")
        sentences.append(f"Training stalled at step {stalls[0].step:,}, {place}.")
    if later := Counter(str(event.details.get("diagnosis")) for event in stalls[1:]):
        sentences.append(f"Later stalls: {', '.join(f'{name} ({count})' for name, count in later.most_common())}.")
    if outrun := next((event for event in events if "scout_loss" in event.details), None):
        name = steps_of(str(outrun.details.get("remedy")))
        sentences.append(f"At step {outrun.step:,} a trial found {name} steps far faster than {optimizer}'s.")
    if mode == "fast":
        gains = [*_restarts(events), *_gains(episodes(events), optimizer), *_cut_short(events)]
        return [*_race(events, trials, optimizer), *sentences, *gains, *_caveats(events, troubled), *failures]
    if not (sentences or episodes(events)):
        seen = "No stall was found" if steps >= _SHORTEST_WATCH else "The fit was too short to show a stall"
        return failures or [
            "Training was left as it was." if any(troubled) else f"{seen}, and training was left as it was."
        ]
    gains = _gains(episodes(events), optimizer) or [_no_switch(mode, trials, optimizer)]
    return [*sentences, *_restarts(events), *gains, *_cut_short(events), *_caveats(events, troubled), *failures]


def _race(events: list[Event], trials: list[TrialRecord], optimizer: str) -> list[str]:
    """Who led at the end, at what rate, and on what evidence."""
    if starts := [i for i, event in enumerate(events) if event.details.get("started_over")]:
        again, events = events[starts[-1]], events[starts[-1] + 1 :]
        trials = [trial for trial in trials if trial.step >= again.step]
        return [f"The race began anew at step {again.step:,}.", *_race(events, trials, optimizer)]
    raced = [trial for trial in trials if not issubclass(kind_of(trial.arms[1].method), NewtonType)]
    changes = [event for event in events if event.kind in ("lead", "trial_won")]
    sentences = [_change(event, optimizer) for event in changes[:-1][:1] + changes[-1:]]
    method, since = (changes[-1].details["remedy"], changes[-1].step) if changes else (OPTIMIZER, 0)
    led = [trial for trial in raced if trial.step >= since and trial.arms[0].method == method]
    if (kept := [trial for trial in led if trial.winner == trial.arms[0]]) and kept == led:
        leader = "That lead" if changes else f"{optimizer} at your own rate"
        sentences.append(f"{leader} was challenged in {_counted(len(kept), 'trial')}, and not replaced.")
    sentences += _lost_candidates(trials)
    cuts = [event for event in events if event.kind in ("change_rate", "rollback") and "rate" in event.details]
    if cuts and not (changes and changes[-1].step > cuts[-1].step) and not episodes(events):
        rate = at_rate(cuts[-1].details["rate"], cuts[-1].details.get("lr"))
        sentences.append(f"After harm at step {cuts[-1].step:,}, training went on {rate}.")
    return sentences or ["No trial of another optimizer or rate came to an end."] * (not raced)


def _lost_candidates(trials: list[TrialRecord]) -> list[str]:
    """The user has asked about these, so each that never won is named."""
    winners, lost = {trial.winner.method for trial in trials}, dict[str, list[str]]()
    for arm in (trial.arms[1] for trial in trials):
        if kind_of(arm.method) is Candidate and arm.method not in winners:
            lost.setdefault(arm.method, []).append(at_rate(arm.rate, arm.lr))
    return [f"The candidate {steps_of(name)} lost its trials, {' and '.join(rates)}." for name, rates in lost.items()]


def _change(event: Event, optimizer: str) -> str:
    def name(method: str) -> str:
        return optimizer if method == OPTIMIZER else steps_of(method) + " steps"

    won: dict[str, Any] = event.details
    winner, rate = name(won["remedy"]), at_rate(won["rate"], won.get("lr"))
    winner = winner[0].upper() + winner[1:]
    if event.kind == "lead":
        return f"{winner} led from the start, {rate}."
    loser = f"{name(won['loser'])} {at_rate(won['loser_rate'], won.get('loser_lr'))}"
    scores = [won.get(key, math.inf) for key in ("loss_after", "loss_before")]
    result = f"a loss of {scores[0]:.4g} against {scores[1]:.4g} for {loser}, from step {won['start']:,}"
    if won.get("tie") or not scores[0] < scores[1]:
        return f"{winner} took over on a tie, {rate}, to search a plateau: {result}."
    return f"{winner} won a trial, {rate}: {result}."


def _no_switch(mode: str, trials: list[TrialRecord], optimizer: str) -> str:
    if mode == "monitor":
        return "This run was only monitored."
    if not (losers := dict.fromkeys(steps_of(trial.arms[1].method) for trial in trials)):
        return "Training was left as it was."
    return f"In {_counted(len(trials), 'trial')}, {' and '.join(losers)} steps did not clearly beat {optimizer}'s."


def _restarts(events: list[Event]) -> list[str]:
    return [
        f"It started again from the first weights{', rescaled' * ('shrinkage' in event.details)}."
        for event in events
        if event.kind == "rewind"
    ][:1]


def _caveats(events: list[Event], troubled: _Trouble) -> list[str]:
    undone = [event for event in events if event.kind == "rollback" and "metric" in event.details]
    notes = [event.reason for event in events if event.kind in ("exempt", "unchecked")]
    return [*(_undoing(event, troubled.named) for event in undone[:-1][:1] + undone[-1:]), *notes[:3]]


def _undoing(event: Event, has_cause: bool) -> str:
    """In a run with a known cause, or for a slight rise, it is not known that the steps overfit."""
    metric, before, after = (event.details[name] for name in ("metric", "metric_before", "metric_after"))
    if event.details["diagnosis"] == "outrun":
        return (
            f"At step {event.step:,} training went back to the optimizer's own run, kept up as a shadow: {metric} "
            f"was {before:.4g} there, against {after:.4g}."
        )
    overfit = event.details["diagnosis"] == "overfitting" and bool(event.details.get("clear", True)) and not has_cause
    why = " for overfitting" * overfit
    if event.details.get("started_over"):
        return (
            f"At step {event.step:,} the winner was dropped{why}: {metric} had gone from {before:.4g} to "
            f"{after:.4g}. Your optimizer went on from a run of its own, and the best weights of either run were kept."
        )
    advice = " Try more data or regularization." * (overfit and bool(event.details.get("all_undone")))
    figures = f"{metric} had gone from {before:.4g} to {after:.4g}"
    return f"At step {event.step:,} the latest steps were undone{why}: {figures}.{advice}"


def _cut_short(events: list[Event]) -> list[str]:
    return [
        f"At step {event.step:,} the budget ended steps that still paid: raise budget, or pass budget=None."
        for event in events
        if event.details.get("still_paid")
    ][:1]


def _gains(found: list[Episode], optimizer: str) -> list[str]:
    """The first few that paid, and the cost of the rest."""
    ends = [(part, part.end.details) for part in found if part.end]
    paid = [(part, end) for part, end in ends if part.paid]
    sentences = [
        f"From step {part.start.step:,}, {_methods([part])} steps took the training loss from {end['loss_before']:.4g} "
        f"to {end['loss_after']:.4g}, for the work of {_work([end], optimizer)}."
        for part, end in paid[:_MOST_TOLD]
    ]
    if more := len(paid[_MOST_TOLD:]):
        sentences.append(f"{_counted(more, 'later intervention')} paid too.")
    if idle := [pair for pair in ends if pair not in paid]:
        work = _work([end for _, end in idle], optimizer)
        sentences.append(
            f"With {_methods([part for part, _ in idle])} steps, the work of {work} brought no clear gain."
        )
    if len(found) > len(ends):
        sentences.append(f"From step {found[-1].start.step:,}, {_methods(found[-1:])} steps were under way.")
    return sentences


def _work(ends: list[dict[str, Any]], optimizer: str) -> str:
    return _counted(round(sum(end.get("work", 0) for end in ends)), f"{optimizer} step")


def _methods(found: list[Episode]) -> str:
    return " and ".join(dict.fromkeys(steps_of(name) for part in found for name in part.methods or [""]))
