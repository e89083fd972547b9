import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

from hybrid_opt import HybridOptimization
from tests import zoo
from tests.training import (
    Parity,
    Regressor,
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


def run(make, data, epochs, callback, resume=None):
    torch.manual_seed(0)
    module, saver = make(), ModelCheckpoint("resumed" if resume else "saved", "{epoch}", save_top_k=-1)
    callbacks = [callback, saver] if callback else [saver]
    fit(module, data, *callbacks, max_epochs=epochs, enable_checkpointing=True, ckpt_path=resume)
    return module


def stored(epoch):
    return torch.load(f"saved/epoch={epoch}.ckpt", weights_only=True)["callbacks"]["HybridOptimization"]


def stage(state):
    steering, trial = state["steering"], state["scratch"]["trial"]
    if trial:
        return "scoring" if trial["real"]["losses"] else "trial"
    return (
        steering["incumbent"]["method"] if steering["intervention"] else "handback" if steering["handback"] else "watch"
    )


CASES = {
    "factored": (deep_sigmoid, loader(160, 32), 15, {"subspace": "factored"}, {"watch", "factored"}),
    "scoring": (saddle, loader(64, 32), 14, {"subspace": "factored"}, {"trial", "scoring", "factored"}),
    "handback": (saddle, loader(4096, 128), 5, {"subspace": "factored"}, {"handback"}),
    "residual": (stalling_physics, collocation(steps=6), 12, {}, {"watch", "residual"}),
    "residual on fresh batches": (deep_sigmoid, loader(320, 32), 10, {"subspace": "residual"}, {"watch", "residual"}),
    "rotated": (Parity, parity_loader(20), 9, {}, {"watch", "trial", "rotated"}),
    "secant": (lambda: stalling_physics(without_squares), collocation(steps=6), 12, {}, {"watch", "secant"}),
    "krylov": (saddle, full_batch(7), 5, {"subspace": "krylov", "coarse_dim": 6}, {"watch", "krylov"}),
    "one batch an epoch": (saddle, full_batch(1), 16, {"coarse_dim": 6}, {"watch", "trial"}),
    "always": (lambda: Regressor(zoo.mlp(nn.BatchNorm1d(5))), loader(), 3, {"mode": "always"}, {"watch"}),
    "uniform": (Regressor, loader(), 3, {"mode": "always", "subspace": "uniform", "coarse_dim": 9}, {"watch"}),
    "monitor": (Regressor, loader(7 * 32), 4, {"mode": "monitor"}, {"watch"}),
}


@pytest.mark.usefixtures("no_saddles")
@pytest.mark.parametrize(("make", "data", "epochs", "arguments", "wanted"), CASES.values(), ids=CASES)
@pytest.mark.slow
def test_a_resumed_run_equals_the_unbroken_one(make, data, epochs, arguments, wanted):
    callback = HybridOptimization(**arguments)
    unbroken, epoch_in = run(make, data, epochs, callback), {}
    for epoch in range(epochs - 1):
        epoch_in.setdefault(stage(stored(epoch)), epoch)
    assert wanted <= set(epoch_in)
    for epoch in {*(epoch_in[name] for name in wanted), epochs - 2}:
        again = HybridOptimization(**arguments)
        assert_same_weights(run(make, data, epochs, again, f"saved/epoch={epoch}.ckpt"), unbroken)
        assert (again.summary(), again.events, again.trials) == (callback.summary(), callback.events, callback.trials)


@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
def test_checkpoints_move_between_runs_with_and_without_the_callback():
    start = final_loss(run(saddle, loader(512), 1, None))
    assert final_loss(run(saddle, loader(512), 4, HybridOptimization(), "saved/epoch=0.ckpt")) < 0.5 * start
    assert final_loss(run(saddle, loader(512), 5, None, "resumed/epoch=2.ckpt")) < 0.5 * start


def test_a_fit_that_ended_in_an_intervention_goes_on_with_a_ramp():
    run(saddle, loader(512), 3, HybridOptimization())
    assert stored(2)["steering"]["suspended"]
    run(saddle, loader(512), 5, HybridOptimization(), "saved/epoch=2.ckpt")
    assert torch.load("resumed/epoch=3.ckpt")["callbacks"]["HybridOptimization"]["steering"]["handback"]["scale"] < 1


@pytest.mark.parametrize("arguments", [{"mode": "monitor"}, {"subspace": "gaussian"}])
def test_resuming_with_other_arguments_ends_an_intervention(arguments):
    run(saddle, loader(512), 4, HybridOptimization())
    assert stored(2)["steering"]["incumbent"]["method"] == "factored"
    run(saddle, loader(512), 4, callback := HybridOptimization(**arguments), "saved/epoch=2.ckpt")
    assert callback.summary()["factored_steps"] == stored(2)["journal"]["steps"]["factored"]
