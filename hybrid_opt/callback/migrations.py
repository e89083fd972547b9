"""The callback's stored state, brought from any released format to the present one."""

from typing import Any

from hybrid_opt.formats import check_format, to_plain

FORMAT = 3


def migrated(stored: dict[str, Any]) -> dict[str, Any]:
    check_format(stored.get("format"), FORMAT, "The HybridOptimization state in this checkpoint")
    # Format 3 only adds fields to format 2, and their defaults hold for it.
    return _from_format_1(to_plain(stored)) if stored["format"] == 1 else stored


def _from_format_1(old: dict[str, Any]) -> dict[str, Any]:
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
