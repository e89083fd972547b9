from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

from hybrid_opt import HybridOptimization, SigmaSVD
from hybrid_opt.reporting.record import read_runs
from tests import zoo
from tests.training import (
    Parity,
    Physics,
    Recorder,
    Regressor,
    StopAt,
    assert_same_weights,
    collocation,
    deep_sigmoid,
    final_loss,
    fit,
    full_batch,
    loader,
    parity_loader,
    saddle,
    stalling_physics,
    without_squares,
)

FIXTURES = Path(__file__).parent.parent / "fixtures"


def run(make, data, epochs, callback, resume=None):
    torch.manual_seed(0)
    module, saver = make(), ModelCheckpoint("resumed" if resume else "saved", "{epoch}", save_top_k=-1)
    callbacks = [callback, saver] if callback else [saver]
    fit(module, data, *callbacks, max_epochs=epochs, enable_checkpointing=True, ckpt_path=resume)
    return module


def stored(epoch):
    return torch.load(f"saved/epoch={epoch}.ckpt", weights_only=True)["callbacks"]["HybridOptimization"]


CASES = {
    "factored": (deep_sigmoid, loader(256, 32), 12, {"subspace": "factored"}, {"watch", "phase"}),
    "handback": (saddle, loader(256, 32), 24, {"subspace": "factored"}, {"watch", "phase", "handback"}),
    "residual": (stalling_physics, collocation(steps=20), 5, {}, {"watch", "phase"}),
    "residual on fresh batches": (deep_sigmoid, loader(512, 32), 6, {}, {"watch", "phase"}),
    "rotated": (Parity, parity_loader(20), 12, {}, {"watch", "stint"}),
    "secant": (lambda: stalling_physics(without_squares), collocation(steps=20), 5, {}, {"watch", "phase"}),
    "krylov": (saddle, full_batch(7), 6, {"coarse_dim": 6}, {"watch", "phase"}),
    "one batch an epoch": (saddle, full_batch(1), 14, {"coarse_dim": 6}, {"watch", "phase"}),
    "always": (lambda: Regressor(zoo.mlp(nn.BatchNorm1d(5))), loader(), 3, {"mode": "always"}, {"watch"}),
    "uniform": (Regressor, loader(), 3, {"mode": "always", "subspace": "uniform", "coarse_dim": 9}, {"watch"}),
    "monitor": (Regressor, loader(7 * 32), 4, {"mode": "monitor"}, {"watch"}),
}


@pytest.mark.parametrize(("make", "data", "epochs", "arguments", "wanted"), CASES.values(), ids=CASES)
def test_a_resumed_run_equals_the_unbroken_one(make, data, epochs, arguments, wanted):
    callback = HybridOptimization(**arguments)
    unbroken = run(make, data, epochs, callback)
    epoch_in = {}
    for epoch in range(epochs - 1):
        controller = stored(epoch)["controller"]
        epoch_in.setdefault(next((part for part in ("phase", "stint", "handback") if controller[part]), "watch"), epoch)
    assert wanted <= set(epoch_in)
    for epoch in {*epoch_in.values(), epochs - 2}:
        again = HybridOptimization(**arguments)
        assert_same_weights(run(make, data, epochs, again, f"saved/epoch={epoch}.ckpt"), unbroken)
        assert (again.summary(), again.events) == (callback.summary(), callback.events)


def test_a_scout_goes_on_after_a_resume():
    def scouted(callback, resume=None):
        torch.manual_seed(0)
        module, saver = Physics(), ModelCheckpoint("resumed" if resume else "saved", "{epoch}", save_top_k=-1)
        options = {"max_epochs": 1000, "enable_checkpointing": True, "ckpt_path": resume}
        fit(module, collocation(fresh=True, steps=40), callback, saver, StopAt(180), **options)
        return module

    callback, again = (HybridOptimization(patience=50) for _ in range(2))
    unbroken = scouted(callback)
    epoch = next(i for i in range(4) if (stored(i)["engine"]["copy"] or {}).get("weights") is not None)
    assert_same_weights(scouted(again, f"saved/epoch={epoch}.ckpt"), unbroken)
    assert (again.summary(), again.events) == (callback.summary(), callback.events)


@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
def test_checkpoints_move_between_runs_with_and_without_the_callback():
    start = final_loss(run(saddle, loader(512), 1, None))
    assert final_loss(run(saddle, loader(512), 4, HybridOptimization(), "saved/epoch=0.ckpt")) < 0.5 * start
    assert final_loss(run(saddle, loader(512), 5, None, "resumed/epoch=2.ckpt")) < 0.5 * start


def test_resuming_in_monitor_mode_ends_a_phase():
    run(saddle, loader(512), 3, HybridOptimization())
    assert stored(1)["controller"]["phase"]
    callback = HybridOptimization("monitor")
    run(saddle, loader(512), 3, callback, "saved/epoch=1.ckpt")
    assert callback.summary()["sigmasvd_steps"] == stored(1)["controller"]["counts"]["sigmasvd_steps"]


def test_a_newer_format_is_refused():
    with pytest.raises(ValueError, match=r"format 4.*Upgrade hybrid_opt"):
        HybridOptimization().load_state_dict(HybridOptimization().state_dict() | {"format": 4})


FORMAT_1 = {
    "format_1.ckpt": (loader(512), {}, "phase", "factored"),
    "format_1_krylov.ckpt": (full_batch(7), {"coarse_dim": 6}, "phase", "krylov"),
    "format_1_handback.ckpt": (loader(512), {}, "handback", "factored"),
}


@pytest.mark.parametrize("name", FORMAT_1)
def test_a_checkpoint_of_format_1_opens_whole(name):
    _, arguments, stage, remedy = FORMAT_1[name]
    old = torch.load(FIXTURES / name, weights_only=True)["callbacks"]["HybridOptimization"]
    callback = HybridOptimization(**arguments)
    callback.load_state_dict(old)
    new = callback.state_dict()
    assert (old["format"], new["format"]) == (1, 3)
    assert old["controller"][stage].items() <= new["controller"][stage].items()
    assert old["controller"]["counts"].items() <= callback.summary().items()
    assert [vars(event) for event in callback.events] == old["controller"]["events"]
    assert old["controller"]["monitor"].items() <= new["controller"]["monitor"].items()
    assert old["readings"].items() <= new["readings"].items()
    torch.testing.assert_close(new["guard"]["snapshot"], old["snapshot"], rtol=0, atol=0)
    torch.testing.assert_close(new["engine"]["start"]["state"]["weights"], old["first_weights"], rtol=0, atol=0)
    assert torch.equal(new["engine"]["generator"], old["engine"]["generator"])
    for part, memory in old["engine"]["stepper"].items():
        kept = {key: new["engine"]["remedies"][remedy][part][key] for key in memory}
        torch.testing.assert_close(kept, memory, rtol=0, atol=0)


@pytest.mark.parametrize("name", FORMAT_1)
@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`", "error:HybridOptimization")
def test_a_checkpoint_of_format_1_resumes_where_it_was(name):
    data, arguments, stage, _ = FORMAT_1[name]
    checkpoint, callback = torch.load(FIXTURES / name, weights_only=True), HybridOptimization(**arguments)
    before = checkpoint["callbacks"]["HybridOptimization"]["controller"]
    module, logger = saddle(), Recorder()
    options = {"max_epochs": checkpoint["epoch"] + 25, "logger": logger, "log_every_n_steps": 1}
    fit(module, data, callback, ckpt_path=FIXTURES / name, **options)
    later = [event.kind for event in callback.events[len(before["events"]) :]]
    if stage == "phase":
        assert callback.summary()["sigmasvd_steps"] > before["counts"]["sigmasvd_steps"] > 0
        assert "probe" not in later[: later.index("switch_to_adam")]
    else:
        assert (
            next(filter(None, (row.get("hybrid/adam_scale") for _, row in logger.rows)))
            == before["handback"]["scale"]
            < 1
        )
    assert final_loss(module, 32) < 0.5 * final_loss(saddle(), 32)


def test_the_optimizer_state_of_format_1_loads():
    model, closure = zoo.problem()
    optimizer = SigmaSVD(model.parameters(), coarse_dim=6)
    optimizer.load_state_dict(torch.load(FIXTURES / "format_1_optimizer.pt", weights_only=True))
    optimizer.step(closure)
    assert optimizer.last_step.step_size == 0.01
    assert optimizer.state_dict()["sigmasvd"]["memory"]["count"] == 3


def test_the_record_of_format_1_opens():
    (record,) = read_runs(FIXTURES / "format_1.jsonl")
    assert record.finished
    assert record.events[0].details["diagnosis"] == "saddle"
    assert all(record.rows[kind] for kind in ("step", "spectrum", "event"))


FORMAT_2 = {
    "residual": (stalling_physics, collocation(steps=20), {}, lambda module: module.error() < 1e-3),
    "stint": (Parity, parity_loader(20), {}, lambda module: module.test_loss() < 0.5),
    "handback": (saddle, loader(256, 32), {"subspace": "factored"}, lambda module: final_loss(module) < 0.8),
}


def assert_holds(new, old):
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(new[key], value)
    elif isinstance(old, list | tuple):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    else:
        assert torch.equal(new, old) if isinstance(old, torch.Tensor) else repr(new) == repr(old)


@pytest.mark.parametrize("name", FORMAT_2)
@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`", "error:HybridOptimization")
def test_a_checkpoint_of_format_2_opens_whole_and_goes_on(name):
    make, data, arguments, is_trained = FORMAT_2[name]
    path, callback, module = FIXTURES / f"format_2_{name}.ckpt", HybridOptimization(**arguments), make()
    old = torch.load(path, weights_only=True)["callbacks"]["HybridOptimization"]
    callback.load_state_dict(old)
    assert old["format"] == 2
    assert_holds(callback.state_dict(), old | {"format": 3})
    fit(module, data, callback, ckpt_path=path, max_epochs={"residual": 5, "stint": 20, "handback": 8}[name])
    assert is_trained(module)
