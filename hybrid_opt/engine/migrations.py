"""The callback's stored state, brought from any released format to the present one."""

import math
from typing import Any

from torch import Tensor

from hybrid_opt.curvature.vectors import as_real
from hybrid_opt.engine.rotated_migration import rotated_state
from hybrid_opt.engine.schema import FORMAT
from hybrid_opt.formats import check_format, to_plain
from hybrid_opt.policy.spectrum import SADDLES
from hybrid_opt.runtime.weights import Snapshot

Stored = dict[str, Any]


def migrated(stored: Stored) -> Stored:
    check_format(stored.get("format"), FORMAT, "The HybridOptimization state in this checkpoint")
    if stored["format"] == FORMAT:
        return stored
    stored = to_plain(stored)
    if stored["format"] < 4:
        # Format 3 only adds keys to format 2, and their defaults hold for it.
        stored = _from_format_3(_from_format_1(stored) if stored["format"] == 1 else stored)
    return _from_format_4(stored)


def split_weights(snapshot: Snapshot, params: list[Tensor]) -> None:
    """Formats up to 3 held all weights in one vector, and not their shapes."""
    shapes = [as_real(param.detach()).shape for param in params]
    if len(snapshot.params) == 1 and [snapshot.params[0].shape] != shapes:
        parts = snapshot.params[0].split([shape.numel() for shape in shapes])
        snapshot.params = [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]


def _from_format_4(old: Stored) -> Stored:
    """Fast mode's guard and trials join the common ones. Values that were only compared across time are let go."""
    steering, schedule, guard, step = old["steering"], old["schedule"], old["guard"], old["journal"]["step"]
    trial, race = schedule.pop("trial", None), steering.get("race")
    for arm in (steering.get("incumbent"), trial and trial["challenger"]):
        if arm and arm["method"] == "rotated":
            arm["state"] = rotated_state(arm["state"])
    old["validation"] = _best_and_control(old["validation"], race, step)
    old["stalls"]["saddle"] = old["stalls"]["place"] in SADDLES
    if steering["intervention"]:
        schedule["dwell"], schedule["rest"] = schedule.get("rest", 0), 0
    if race:
        # A race counted its own steps, where the schedule counts the fit's work.
        lost = {key: 2.0 * (race["start"] + age) for key, age in race["lost"].items()}
        schedule["lost"], old["budget"]["rivalry"] = lost | schedule["lost"], race["spent"]
        steering["race"] = _picked(race, "start pretrained") | {"has_leader": old["runtime"]["annealing"] is not None}
        steering["race"]["led"] = step * any(event["kind"] == "trial_won" for event in old["journal"]["events"])
        guard["averaging"] = not old["runtime"]["layer_buffers"]
    for part, key in (
        (guard, "level"),
        (guard, "spread"),
        (old["runtime"]["prices"], "corrections"),
        (trial or {}, "halfway"),
    ):
        part.pop(key, None)
    return old | {"format": 5, "scratch": {"format": 1, "trial": trial}}


def _best_and_control(old: Stored, race: Stored | None, step: int) -> Stored:
    """The best of an intervention and the best of earlier ones were kept apart. Only the better could come back."""
    found, track = _picked(old, "cost overfits metric with_callbacks"), old.get("track") or (race or {}).get("track")
    kept = [{"weights": old["reserve"], "value": old["reserve_value"]}] if old.get("reserve") else []
    kept += [{"weights": old["validated"], "value": track["best"]}] if track and old.get("validated") else []
    found["best"] = min(kept, key=lambda best: best["value"], default=None)
    worst = [old["history"].get("worst"), track and track["first"]]
    found["worst"] = max((value for value in worst if value is not None and value < math.inf), default=-math.inf)
    found |= _picked(track or {}, "checked passed since:first_work") | _picked(race or {}, "spent:validating")
    if control := old.get("control"):
        control["arm"]["state"]["annealed"] = False
        reached = step - control.get("behind", 0) if control["until"] is not None else control["start"]
        found["control"] = _picked(control, "arm start value handback stoppers until") | {"reached": reached}
        found["control"]["start"] = race["start"] if race else control["start"]
    return found


def _from_format_3(old: Stored) -> Stored:
    """A scout's copy and an idle method's memory are let go: neither bears on the weights, and trials replace them."""
    controller, engine, guard = old["controller"], old["engine"], old["guard"]
    accounts, step, monitor = controller["ledger"]["accounts"], controller["step"], controller["monitor"]
    latest = monitor["buckets"][-1][1] / monitor["buckets"][-1][0] if monitor["buckets"] else math.inf
    steering = _steering(controller, engine, latest)
    present = steering["intervention"]
    journal = _picked(controller, "mode step counts events") | {
        "steps": {name: one["steps"] for name, one in accounts.items() if one["steps"] and name != "adam"},
        "gained": sum(one.get("gain", 0.0) for one in accounts.values()),
    }
    stalls = _picked(controller, "monitor next_probe wait reason:stall next_routine:next_survey")
    stalls |= _picked(controller, "baseline_loss:blind_loss measured:glanced")
    places = [event["details"].get("diagnosis", "") for event in controller["events"] if event["kind"] == "probe"]
    stalls |= {"place": places[-1] if places else ""}
    stalls |= {"unprobed": bool(controller["stall"]), "loss": present["loss_after"] if present else latest}
    return {
        "format": 4,
        "signature": engine["signature"],
        "journal": journal,
        "stalls": stalls,
        "budget": controller.get("budget", {}),
        "runtime": _runtime(engine, guard),
        "schedule": {"while_healthy": not controller.get("scout", {}).get("retired")},
        "steering": steering,
        "guard": {"good": _snapshot(guard["snapshot"]), "live": _snapshot(guard.get("live")), "kept_at": step - 1}
        | {"level": stalls["loss"], "latest": stalls["loss"]},
        "validation": _validation(controller.get("holdout", {}), guard),
        "findings": controller.get("inquiry", {}),
        "readings": old["readings"],
    }


def _steering(controller: Stored, engine: Stored, latest: float) -> Stored:
    phase, stint, step, states = controller["phase"], controller.get("stint"), controller["step"], engine["remedies"]
    found = {name: _handback(controller.get(name)) for name in ("handback", "suspended")} | {"intervention": None}
    if controller["mode"] == "always" and states:
        name = next(iter(states))
        return found | {"incumbent": {"method": name, "terms": {"trial": 0.0}, "state": states[name]}}
    if phase:
        name = phase["remedy"]
        tolerance = phase.get("rota", {}).get("offers", {}).get(name, {}).get("tolerance", 0.05)
        arm = {"method": name, "terms": {"trial": 0.0, "tolerance": tolerance}, "state": states.get(name, {})}
        before, after = (latest if phase[key] is None else phase[key] for key in ("loss_before", "loss_after"))
        start, work, paid = step - phase["steps"], phase["earlier_work"], phase["confirmed_gain"] > 0
    elif stint:
        added, natural, before, after = (
            stint["terms"]["step"],
            stint["terms"]["rate"],
            stint["loss_before"],
            stint["best"],
        )
        terms = {"trial": 45 * (1 + added), "added": added, "tolerance": math.log(2), "jitters": True, "searches": True}
        # In its first 30 steps the factor was a warm-up, which the method now makes itself.
        rate = natural * (stint["factor"] if step - stint["start"] > 30 else 1.0)
        arm = {"method": "rotated", "terms": terms, "rate": rate}
        arm["state"] = {"rotation": engine["rotated"], "natural": natural}
        start, paid = stint["start"], stint["escaped"]
        work = step + controller["counts"]["extra_work"] - (step - start) * (1 + added)
    else:
        return found
    present = {"step": start, "work": work, "newton_type": bool(phase), "paid": paid}
    present["level_work"] = step + controller["counts"]["extra_work"]
    return found | {
        "incumbent": arm,
        "intervention": present | {"loss_before": before, "loss_after": after, "level": after},
    }


def _runtime(engine: Stored, guard: Stored) -> Stored:
    start, prices = engine["start"], engine["prices"]
    found = _picked(guard, "positions exempt objections observed epoch_length grouped")
    found |= {
        "generator": engine["generator"],
        "prices": _picked(prices, "forward update samples surcharge corrections"),
    }
    if prices.get("share", 1.0) < 1:
        found["prices"]["graph_batches"] = prices["share"]
    if engine["remedies"]:
        found["problem"] = _picked(engine["problem"], "exact residual_passes")
    if (weights := start["state"]["weights"]) is not None:
        whole = start["state"].get("whole", False)
        found["first"] = {"weights": {"params": [weights]}, "positions": start["positions"], "whole": whole}
    return found


def _validation(holdout: Stored, guard: Stored) -> Stored:
    found = _picked(holdout, "cost overfits") | {"history": _picked(holdout, "worst:first values:history")}
    if guard.get("reserve"):
        found |= {"reserve": _snapshot(guard["reserve"]), "reserve_value": holdout["reserve"]}
    if watch := holdout.get("watch"):
        first = guard["first"]
        arm = {"method": "optimizer", "terms": {"trial": 0.0}, "weights": _snapshot(first | {"optimizer": []})}
        arm["state"] = {"moments": first["optimizer"], "rehearsed": True}
        control = _picked(watch, "start value:first stoppers") | {"handback": _handback(watch["earlier"])}
        found["track"] = _picked(watch, "first best latest loss checked passed first_work work")
        found |= {"validated": _snapshot(guard["validated"]), "control": control | {"arm": arm, "until": None}}
    return found


def _handback(old: Stored | None) -> Stored | None:
    return old and _picked(old, "last_check scale interval clean_checks") | {"rehearsed": old.get("vetted", True)}


def _snapshot(old: Stored | None) -> Stored | None:
    return old and _picked(old, "statistics optimizer") | {"params": [old["weights"]]}


def _picked(old: Stored, keys: str) -> Stored:
    """Those of `keys` that `old` has, with `new:old` where the name changes."""
    pairs = (word.partition(":") for word in keys.split())
    return {new: old[name or new] for new, _, name in pairs if (name or new) in old}


def _from_format_1(old: Stored) -> Stored:
    """Format 1 knew one kind of step at a time, and did not name it: the subspace and the batches implied it."""
    controller, engine = old["controller"], old["engine"]
    name = engine["signature"].rpartition(",")[0]
    if name == "auto":
        name = "krylov" if engine["exact"] else "factored"
    counts = controller["counts"]
    accounts = {
        "adam": {"steps": counts["adam_steps"], "work": counts["adam_steps"], "rate": controller["monitor"]["rate"]},
        name: {"steps": counts["sigmasvd_steps"], "rate": controller.pop("sigmasvd_rate")},
    }
    controller["ledger"] = {"accounts": accounts}
    if controller["phase"]:
        controller["suspended"], controller["handback"] = controller["handback"], None
        controller["phase"]["remedy"] = name
    return {
        "format": 2,
        "controller": controller,
        "guard": {part: old[part] for part in ("snapshot", "positions", "epoch_length", "grouped")},
        "readings": old["readings"],
        "engine": {
            "generator": engine["generator"],
            "signature": engine["signature"],
            "problem": {"exact": engine["exact"]},
            "start": {"state": {"weights": old["first_weights"]}, "positions": old["first_positions"]},
            "remedies": {name: engine["stepper"]} if engine["stepper"] else {},
            "copy": None,
            "prices": {},
            "rotated": {},
            "scout": None,
        },
    }
