"""The end of a fit, for the user: who led, and how to repeat that."""

import math

from torch import nn

from hybrid_opt.engine.winner import Winner
from hybrid_opt.methods.candidate import Candidate
from hybrid_opt.methods.rotated import Rotated
from hybrid_opt.optim.rates import DECAY_SHARE
from hybrid_opt.policy.controller import Controller
from hybrid_opt.policy.journal import OPTIMIZER, Journal
from hybrid_opt.runtime.runtime import Runtime


def note_winner(controller: Controller, latest: str) -> None:
    """`latest` is the method that took the last step."""
    journal, steering, runtime = controller.journal, controller.steering, controller.runtime
    undone = [one.details for one in journal.events if one.step == journal.step and "all_undone" in one.details]
    if latest != OPTIMIZER and not (steering.race or any(details["all_undone"] for details in undone)):
        journal.winner = {"optimizer": journal.label(latest), "settings": {}}
        advice = f"{journal.label(latest)} steps led at the end, after a stall. To repeat that, keep the callback."
    else:
        winner = Winner.of(runtime, controller.methods[steering.incumbent.method], steering.incumbent)
        journal.winner = winner.values if winner else {"optimizer": journal.optimizer, "settings": {}}
        advice = _advice(controller, winner, ended_earlier=bool(undone) and not undone[-1]["all_undone"])
    journal.advice = advice if journal.mode == "fast" else ""


def _advice(controller: Controller, winner: Winner | None, ended_earlier: bool) -> str:
    journal, steering, runtime = controller.journal, controller.steering, controller.runtime
    if not (steering.race and (annealing := runtime.state.annealing)):
        kept = " But the fit ended on earlier weights, which validated better." * ended_earlier
        return f"Your own {journal.optimizer} and its schedule led at the end.{kept}"
    decay = f"a linear decay over the last {DECAY_SHARE:.0%} of the steps"
    notes = _differences(controller, ended_earlier)
    if steering.is_users_own and annealing.is_scheduled:
        kept = f"Keep your {journal.optimizer} and its schedule. Its rate was only held at or below {decay}."
        return "\n".join([kept, *notes])
    if winner is None or not winner.is_plain:
        scaled = f"To repeat this run, multiply your peak rates by {steering.incumbent.rate:.2g}"
        return "\n".join([scaled + (f", and give them {decay}." if runtime.end < math.inf else "."), *notes])
    method = controller.methods[steering.incumbent.method]
    if winner.names_several_optimizers:
        notes.append("There, `optimizers` is the list of yours, in the order in which you gave them.")
    if isinstance(method, Rotated) and runtime.optimizers.coupled_decay():
        notes.append(
            f"Add {journal.optimizer}'s weight decay to your loss, as weight_decay / 2 times the squared weights."
        )
    if isinstance(method, Candidate) and method.leaves_some:
        notes.append(f"Keep {journal.optimizer} for the parameters that it leaves out, under the same schedule.")
    if method.name != OPTIMIZER and _has_sparse_table(runtime):
        notes.append(f"Leave the sparse embeddings out of it, and keep {journal.optimizer} for those.")
    opening = "To repeat this run without the callback, use this in place of your optimizer and its scheduler:"
    if winner.needs_function:
        opening = (
            f"To repeat this run without the callback, make {winner.kind.__name__} as your candidate does, and add:"
        )
    return "\n".join([opening, *(f"    {line}" for line in winner.code), *notes])


def _differences(controller: Controller, ended_earlier: bool) -> list[str]:
    """Between this run, and one that its last leader would take alone."""
    journal, end, notes = controller.journal, controller.runtime.end, []
    has_left = controller.steering.is_users_own and journal.counts.adam_steps < journal.step
    changes = (one.kind in ("trial_won", "change_rate") or "started_over" in one.details for one in journal.events)
    if has_left or any(changes):
        notes.append("This run began with other settings, so the result may differ.")
    if end == math.inf:
        notes.append("With no planned length, this run had no decay. It may have ended on an average of its weights.")
    elif journal.step < end:
        notes.append(f"This run stopped at step {journal.step:,}, and may have ended on an average of its weights.")
    if ended_earlier:
        notes.append("This run ended on earlier weights that validated better, so keep your best checkpoint.")
    return notes


def _has_sparse_table(runtime: Runtime) -> bool:
    tables = (part for part in runtime.model.modules() if isinstance(part, nn.Embedding | nn.EmbeddingBag))
    return any(table.sparse and table.weight.requires_grad for table in tables)


def note_comparison(journal: Journal) -> None:
    """Where one was asked for, and none was made."""
    if not any(event.kind == "compare" for event in journal.events):
        why = "it could not be run as a shadow to the end, or no metric was logged"
        why = why if journal.counts.switches or journal.mode == "fast" else "it took every step"
        journal.note("compare", f"Nothing was compared with your recipe, since {why}.")
