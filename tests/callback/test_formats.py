"""Checkpoints and records of every released format open whole, and train on."""

import json
from dataclasses import fields
from pathlib import Path

import lightning.pytorch as lightning
import pytest
import torch

from hybrid_opt import HybridOptimization, SigmaSVD
from hybrid_opt.engine.rotated_migration import rotated_state
from hybrid_opt.engine.schema import FORMAT, SCHEMA
from hybrid_opt.formats import Schema
from hybrid_opt.policy.handback import Handback
from hybrid_opt.reporting.record import read_runs
from hybrid_opt.reporting.verdict import verdict
from tests import zoo
from tests.callback.test_validation import FEW, HELD_OUT, Validated, batches
from tests.oracles import vector
from tests.training import (
    QUIET,
    Parity,
    Physics,
    Regressor,
    StopAt,
    Student,
    collocation,
    final_loss,
    full_batch,
    lessons,
    loader,
    parity_loader,
    saddle,
    stalling_physics,
    without_squares,
)

FIXTURES = Path(__file__).parent.parent / "fixtures"
pytestmark = pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`", "error:HybridOptimization")


def validated():
    return Validated(saddle().network)


def smooth():
    return stalling_physics(without_squares)


def loss_of(module):
    if isinstance(module, Physics):
        return float(module.equation.loss().detach())
    return module.test_loss() if isinstance(module, Parity) else final_loss(module, 32)


FACTORED = {"subspace": "factored"}
# The module, its data, the callback's arguments, the further steps, and the loss that those must get below.
CHECKPOINTS = {
    "1": (saddle, loader(512), {}, 40, 0.9),
    "1_krylov": (saddle, full_batch(7), {"coarse_dim": 6}, 10, 0.9),
    "1_handback": (saddle, loader(512), {}, 40, 0.9),
    "2_residual": (stalling_physics, collocation(steps=20), {}, 15, 1e-4),
    "2_stint": (Parity, parity_loader(20), {}, 320, 0.5),
    "2_handback": (saddle, loader(256, 32), FACTORED, 40, 0.9),
    "3_watching": (Parity, parity_loader(20), {}, 450, 0.5),
    "3_scouting": (Physics, collocation(fresh=True, steps=40), {"patience": 50}, 80, 0.1),
    "3_trying": (saddle, loader(160), FACTORED, 20, 0.9),
    "3_factored": (saddle, loader(160), FACTORED, 20, 0.9),
    "3_krylov": (saddle, full_batch(7), {"subspace": "krylov", "coarse_dim": 6}, 10, 0.9),
    "3_residual": (stalling_physics, collocation(steps=4), {}, 15, 1e-4),
    "3_secant": (smooth, collocation(steps=20), {}, 15, 1e-4),
    "3_rotated": (Parity, parity_loader(20), {}, 340, 0.5),
    "3_handback": (saddle, loader(160), FACTORED, 40, 0.9),
    "3_validated": (validated, loader(256), {}, 20, 0.9),
    "3_reserve": (validated, loader(256), FACTORED, 20, 0.9),
    "3_always": (Regressor, loader(), {"mode": "always"}, 8, 0.9),
    "3_monitor": (lambda: Regressor(lr=1e-7), loader(640), {"mode": "monitor"}, 20, 5.0),
}
# The module, its data and the mode.
FORMAT_4 = {
    "4_trial": (Parity, parity_loader(20), "auto"),
    "4_rotated": (Parity, parity_loader(20), "auto"),
    "4_fast_trial": (Student, lessons(10), "fast"),
    "4_fast": (Student, lessons(10), "fast"),
}
# With a validation metric: the module, its data, the callback's arguments, and the held-out loss to get below.
VALIDATED_4 = {
    "4_newton_trial": (validated, loader(256), FACTORED, 1.4),
    "4_control": (validated, loader(256), FACTORED, 1.4),
    "4_reserve": (validated, loader(256), FACTORED, 1.4),
    "4_fast_control": (Validated, batches(*[FEW] * 10), {"mode": "fast"}, 0.8),
    "4_fast_restarted": (Validated, batches(*[FEW] * 10), {"mode": "fast"}, 0.8),
}
each_checkpoint = pytest.mark.parametrize("name", CHECKPOINTS)


def old_state(name):
    return torch.load(FIXTURES / f"format_{name}.ckpt", weights_only=True)["callbacks"]["HybridOptimization"]


def assert_holds(new, old):
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(new[key], value)
    elif isinstance(old, list | tuple):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    else:
        assert torch.equal(new, old) if isinstance(old, torch.Tensor) else repr(new) == repr(old)


def assert_holds_moments(new, old):
    """Of rotated steps, which were kept stack by stack."""
    assert new["ranks"] == old["ranks"]
    for first, stack in old["moments"].items():
        states = [new["moments"][position] for position in (first, *stack.get("others", []))]
        assert {state["step"] for state in states} == {stack["count"]}
        kept = {"exp_avg": stack["mean"], "exp_avg_sq": stack["square"]}
        kept |= {f"{side}_axes": stack[side]["axes"] for side in ("left", "right") if stack[side]}
        for key, tensor in kept.items():
            assert torch.equal(vector([state[key] for state in states]), tensor.flatten())


def test_every_fixture_is_listed():
    assert {path.stem.removeprefix("format_") for path in FIXTURES.glob("*.ckpt")} == {
        *CHECKPOINTS,
        *FORMAT_4,
        *VALIDATED_4,
    }


@each_checkpoint
def test_an_old_checkpoint_opens_whole(name):
    old, callback = old_state(name), HybridOptimization(**CHECKPOINTS[name][2])
    callback.load_state_dict(old)
    new, controller, guard = callback.state_dict(), old["controller"], old.get("guard", old)
    assert (old["format"], new["format"]) == (int(name[0]), FORMAT)
    assert controller["counts"].items() <= callback.summary().items()
    assert [vars(event) for event in callback.events] == controller["events"]
    assert_holds(new["stalls"]["monitor"], controller["monitor"])
    assert_holds(new["findings"], controller.get("inquiry", {}))
    assert_holds(new["readings"], old["readings"])
    assert torch.equal(new["runtime"]["generator"], old["engine"]["generator"])

    best = new["validation"]["best"] and new["validation"]["best"]["weights"]
    kept = new["guard"] | {"snapshot": new["guard"]["good"], "validated": best, "reserve": best}
    for key in filter(guard.get, ("snapshot", "live", "validated", "reserve")):
        assert torch.equal(vector(kept[key]["params"]), guard[key]["weights"])
        assert_holds(kept[key]["optimizer"], guard[key]["optimizer"])
    if phase := controller["phase"]:
        memory = old["engine"].get("stepper") or old["engine"]["remedies"][phase["remedy"]]
        assert_holds(new["steering"]["incumbent"]["state"], memory)
    elif controller.get("stint"):
        assert_holds_moments(new["steering"]["incumbent"]["state"], old["engine"]["rotated"])
    elif handback := controller["handback"]:
        assert new["steering"]["handback"]["scale"] == handback["scale"]


@each_checkpoint
def test_an_old_checkpoint_trains_on_where_it_was(name):
    make, data, arguments, steps, enough = CHECKPOINTS[name]
    old, callback, module = old_state(name)["controller"], HybridOptimization(**arguments), make()
    trainer = lightning.Trainer(callbacks=[callback, StopAt(old["step"] + steps)], max_epochs=1000, **QUIET)
    trainer.fit(
        module, data, batches(HELD_OUT) if make is validated else None, ckpt_path=FIXTURES / f"format_{name}.ckpt"
    )
    assert loss_of(module) < enough
    if old["phase"] or old.get("stint"):
        later = [event.kind for event in callback.events[len(old["events"]) :]]
        assert "probe" not in later[: later.index("switch_to_adam")]
        assert callback.summary()["adam_steps"] < old["counts"]["adam_steps"] + steps


def without(stored, *keys):
    return {key: value for key, value in stored.items() if key not in keys}


@pytest.mark.parametrize("name", [*FORMAT_4, *VALIDATED_4])
def test_a_checkpoint_of_format_4_opens_whole(name):
    old = old_state(name)
    callback = HybridOptimization(**VALIDATED_4[name][2] if name in VALIDATED_4 else {"mode": FORMAT_4[name][2]})
    callback.load_state_dict(old)
    new, trial, validation = callback.state_dict(), old["schedule"]["trial"], old["validation"]
    arms = [(new["steering"]["incumbent"], old["steering"]["incumbent"])]
    arms += [(new["scratch"]["trial"]["challenger"], trial["challenger"])] if trial else []
    for arm, was in arms:
        if was["method"] == "rotated":
            assert_holds_moments(arm["state"], was.pop("state")["rotation"])
    assert old["format"] == 4
    assert_holds(new, {key: old[key] for key in ("journal", "stalls", "findings", "readings")})
    assert_holds(new["runtime"], without(old["runtime"], "prices"))
    assert_holds(new["steering"], without(old["steering"], "race"))
    assert_holds(new["guard"], without(old["guard"], "level", "spread"))
    assert_holds(new["scratch"]["trial"], trial and without(trial, "halfway"))
    assert_holds(
        new["validation"]["control"], validation["control"] and without(validation["control"], "behind", "start")
    )
    if kept := validation["validated"] or validation["reserve"]:
        assert_holds(new["validation"]["best"]["weights"], kept)


@pytest.mark.parametrize("name", VALIDATED_4)
def test_a_validated_checkpoint_of_format_4_trains_on(name):
    make, data, arguments, enough = VALIDATED_4[name]
    module, callback, old = make(), HybridOptimization(**arguments), old_state(name)["journal"]
    trainer = lightning.Trainer(callbacks=[callback], max_steps=old["step"] + 120, **QUIET)
    trainer.fit(module, data, batches(HELD_OUT), ckpt_path=FIXTURES / f"format_{name}.ckpt")
    assert [vars(event) for event in callback.events[: len(old["events"])]] == old["events"]
    assert module.held_out() < enough


def test_scratch_work_of_another_release_is_dropped_and_its_trial_is_run_again():
    checkpoint, callback = torch.load(FIXTURES / "format_4_newton_trial.ckpt"), HybridOptimization(**FACTORED)
    callback.load_state_dict(checkpoint["callbacks"]["HybridOptimization"])
    stored = callback.state_dict()
    assert stored["scratch"]["trial"]
    checkpoint["callbacks"]["HybridOptimization"] = stored | {"scratch": {"format": 99, "trial": {"unknown": 1}}}
    torch.save(checkpoint, "later.ckpt")
    trainer = lightning.Trainer(callbacks=[callback, StopAt(60)], max_epochs=60, **QUIET)
    trainer.fit(validated(), loader(256), batches(HELD_OUT), ckpt_path="later.ckpt")
    assert callback.trials[0].step >= stored["journal"]["step"]
    assert callback.summary()["factored_steps"] > 0


@pytest.mark.parametrize("name", FORMAT_4)
def test_a_checkpoint_of_format_4_trains_on_with_rotated_steps(name):
    make, data, mode = FORMAT_4[name]
    module, callback = make(), HybridOptimization(mode)
    trainer = lightning.Trainer(callbacks=[callback], max_epochs=20 if make is Parity else 30, **QUIET)
    trainer.fit(module, data, ckpt_path=FIXTURES / f"format_{name}.ckpt")
    assert callback.summary()["rotated_steps"] > old_state(name)["journal"]["steps"].get("rotated", 0)
    assert module.test_loss() < 0.3


def test_truncated_frames_of_format_4_keep_their_axes_and_their_image():
    """Two matrices in one stack, with one axis each on the left."""
    columns, image, ones = torch.randn(2, 6, 1), torch.randn(2, 6, 1), torch.ones(2, 6, 3)
    packed, scales = torch.geqrf(columns)
    reflectors = torch.cat([ones[:, :1, :1], packed[:, 1:]], 1)
    left = {"axes": None, "image": image, "reflectors": reflectors, "mixed": reflectors * scales[:, None]}
    stack = {"mean": ones, "square": ones, "reach": ones, "left": left, "right": None, "count": 9, "others": [1]}
    new = rotated_state({"rotation": {"ranks": [1, 1], "moments": {0: stack}}, "natural": 1.0})["moments"][1]
    basis = torch.linalg.qr(columns[1], "complete").Q
    torch.testing.assert_close(torch.eye(6) - new["left_mixed"] @ new["left_axes"].T, basis)
    torch.testing.assert_close(new["left_image"], image[1].T @ basis)


def test_a_newer_format_is_refused():
    with pytest.raises(ValueError, match=rf"format {FORMAT + 1}.*Upgrade hybrid_opt"):
        HybridOptimization().load_state_dict(HybridOptimization().state_dict() | {"format": FORMAT + 1})


def test_the_stored_keys_are_those_of_the_format():
    """If this fails, the format has changed: raise its number and add a migration."""
    frozen = json.loads((FIXTURES / f"format_{FORMAT}_keys.json").read_text())
    assert {" ".join(keys) for keys in SCHEMA.fields.values()} >= set(frozen)


def test_every_field_of_the_state_is_stored():
    """The trial and the pool are stored apart, as scratch work. A batch is training data. The rest last one process."""
    unstored = {
        field.name for kind, keys in SCHEMA.fields.items() for field in fields(kind) if field.name not in keys.values()
    }
    assert unstored == {"unread", "has_norm", "deadline", "compares", "optimizer", "trial", "pool", "batch"}


def test_a_field_can_have_another_name_than_its_key():
    schema = Schema({Handback: "step:last_check scale"}, type)
    assert schema.dump(Handback(7, 0.5)) == {"step": 7, "scale": 0.5}
    assert schema.load(Handback, {"step": 7}) == Handback(7)


def test_the_optimizer_state_of_format_1_loads():
    model, closure = zoo.problem()
    optimizer = SigmaSVD(model.parameters(), coarse_dim=6)
    optimizer.load_state_dict(torch.load(FIXTURES / "format_1_optimizer.pt", weights_only=True))
    optimizer.step(closure)
    assert optimizer.last_step.step_size == 0.01
    assert optimizer.state_dict()["sigmasvd"]["memory"]["count"] == 3


@pytest.mark.parametrize(("number", "place"), [(1, "saddle"), (2, "flat region")])
def test_an_old_record_opens(number, place):
    (record,) = read_runs(FIXTURES / f"format_{number}.jsonl")
    assert record.finished
    assert record.events[0].details["diagnosis"] == place
    assert all(record.rows[kind] for kind in ("step", "spectrum", "event"))
    assert "SigmaSVD" in " ".join(verdict(record))


def test_a_record_whose_rates_are_only_multiples_still_tells_them():
    (record,) = read_runs(FIXTURES / "format_3.jsonl")
    assert "times your learning rate" in " ".join(verdict(record))
    assert (len(record.trials) > 0, record.trials[0].winner.lr, record.advice) == (True, None, "")
