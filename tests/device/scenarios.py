"""Run by test_device.py in a process of its own, which saves what each scenario measured, or its traceback."""

import math
import sys
import traceback
import warnings
from contextlib import nullcontext
from unittest import mock

import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning_utilities.core.apply_func import apply_to_collection
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader

from hybrid_opt import HybridOptimization, RotatedAdam, SigmaSVD, reduced_hessian, suggest_sizes
from hybrid_opt.curvature.vectors import precise_dtype
from hybrid_opt.tasks.networks import perceptron
from tests import training, zoo
from tests.device.pretend import DEVICE, MISSING_ON_MPS, hardware, trainer_options


class Smooth(training.Regressor):
    def loss(self, batch):
        return training.without_squares(super().loss(batch))


class Classifier(training.Regressor):
    def loss(self, batch):
        return functional.cross_entropy(self.network(batch[0]), batch[1])


def train(module, data, steps, *others, default_device=False, enough=math.inf, **arguments):
    batches, callback = DataLoader(list(data), batch_size=None), HybridOptimization(**arguments.pop("hybrid", {}))
    module.training_step = lambda batch, batch_idx: module.loss(batch)
    before = float(module.loss(batches.dataset[0]).detach())

    def on_train_batch_start(*args):
        torch.set_default_device(DEVICE if default_device else None)
        HybridOptimization.on_train_batch_start(callback, *args)

    def on_train_batch_end(*args):
        HybridOptimization.on_train_batch_end(callback, *args)
        torch.set_default_device(None)
        args[0].should_stop |= callback.summary()["sigmasvd_steps"] >= enough

    callback.on_train_batch_start, callback.on_train_batch_end = on_train_batch_start, on_train_batch_end
    hardware.waits.clear()
    training.fit(module, batches, callback, *others, max_steps=steps, **trainer_options() | arguments)
    found = {"waits": dict(hardware.waits), "summary": callback.summary(), "events": training.kinds(callback)}
    return found | {"fall": float(module.cpu().loss(batches.dataset[0]).detach()) / before}


def tanh_network(layers=2, width=8):
    return perceptron([6, *[width] * layers, 2], "tanh")


def always(subspace, data, steps=3, network=None, **options):
    hybrid = {"mode": "always", "subspace": subspace, "coarse_dim": options.pop("coarse_dim", None)}
    return train(training.Regressor(network or tanh_network()), data, steps, hybrid=hybrid, **options)


@mock.patch("hybrid_opt.policy.stalls.SADDLES", ())
def awkward():
    """Each kind of step, with a default device, no float64, and none of the kernels that MPS has lacked."""
    hardware.lacks = MISSING_ON_MPS
    hardware.has_float64, found, options = False, {}, {"default_device": True}
    precise_dtype.cache_clear()
    for name in ("factored", "residual", "uniform", "gaussian", "hashing"):
        found[name] = always(name, training.loader(), coarse_dim=None if name == "residual" else 8, **options)
    found["krylov"] = always("krylov", training.full_batch(1), coarse_dim=6, **options)
    found["secant"] = train(Smooth(tanh_network(1), training.fading), training.full_batch(20), 200, enough=2, **options)
    found["rotated"] = train(training.Parity(), training.parity_loader(100), 2000, training.StopAt(100), **options)
    found["restart"] = train(training.deep_sigmoid(), training.loader(4096, 128), 200, enough=8, **options)
    hardware.has_float64, hardware.lacks = True, frozenset()
    precise_dtype.cache_clear()
    return found


@mock.patch("hybrid_opt.policy.stalls.SADDLES", ())
def resumed():
    """A checkpoint is read onto the CPU."""
    found = {}
    for name, make, data, epoch in (
        ("factored", training.saddle, training.loader(256, 32), 3),
        ("trial", training.Parity, training.parity_loader(20), 2),
        ("rotated", training.Parity, training.parity_loader(20), 4),
    ):
        saver = ModelCheckpoint(name, "{epoch}", save_top_k=-1)
        stop = training.StopAt(len(data) * (epoch + 1) + (6 if name == "factored" else 30))
        training.fit(make(), data, HybridOptimization(), saver, stop, max_steps=2000, enable_checkpointing=True)
        path = f"{name}/epoch={epoch}.ckpt"
        stored = torch.load(path)["callbacks"]["HybridOptimization"]
        assert stored["scratch"]["trial"] if name == "trial" else stored["steering"]["incumbent"]["method"] == name
        found[name] = train(make(), data, 2000, stop, ckpt_path=path) | {"before": stored["journal"]["steps"]}
    return found


@training.early_trials()
def fast():
    """A checkpoint in mid-trial goes on on the device. Then the waits of a hundred steps that have no trial."""
    data, saver, hybrid = training.lessons(15), ModelCheckpoint("fast", "{epoch}", save_top_k=-1), {"mode": "fast"}
    options = {"max_steps": 300, "enable_checkpointing": True}
    training.fit(training.Student(lr=1e-4), data, HybridOptimization("fast"), saver, training.StopAt(20), **options)
    assert torch.load("fast/epoch=0.ckpt")["callbacks"]["HybridOptimization"]["scratch"]["trial"]

    class Restart(training.StopAt):
        def on_train_batch_end(self, trainer, *args):
            if trainer.global_step == self.step:
                hardware.waits.clear()

    module = training.Student(lr=1e-4)
    return train(module, data, 300, Restart(200), hybrid=hybrid, ckpt_path="fast/epoch=0.ckpt", default_device=True)


def tensor_rate():
    """The waits of rotated steps whose learning rate lives on the device."""

    class Descent(torch.optim.SGD):
        def step(self, closure):
            return closure()

    module = training.Parity(lambda module: Descent(module.parameters(), torch.tensor(5e-4).to(DEVICE)))
    return train(module, training.parity_loader(200), 2000, training.StopAt(200))


def rotated_adam():
    """The waits of its steps, with a rate on the device and a state that was loaded on the host."""
    layers = perceptron([70, 70, 70, 2], "tanh").to(DEVICE)
    optimizer, x = RotatedAdam(layers.parameters(), torch.tensor(0.01).to(DEVICE), 0.1), torch.randn(8, 70).to(DEVICE)
    first = float(layers(x).square().mean().detach())
    hardware.waits.clear()
    for step in range(22):
        if step == 2:
            stored = optimizer.state_dict()
            stored["state"] = apply_to_collection(stored["state"], torch.Tensor, torch.Tensor.cpu)
            optimizer.load_state_dict(stored)
        optimizer.zero_grad()
        (loss := layers(x).square().mean()).backward()
        optimizer.step()
    return {"waits": sum(hardware.waits.values()), "fall": float(loss.detach()) / first}


def split():
    """The last layer stays on the host."""

    class Split(training.Regressor):
        def on_fit_start(self):
            self.network[-1].cpu()

        def loss(self, batch):
            return functional.mse_loss(self.network[-1](self.network[:-1](batch[0]).cpu()), batch[1].cpu())

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = train(Split(tanh_network(), lr=1e-2), training.loader(), 60)
    return found | {"warnings": [str(one.message) for one in caught if "HybridOptimization" in str(one.message)]}


def optimizer():
    """The public functions, and a state that `map_location` has moved."""
    hardware.has_float64, found = False, {}
    precise_dtype.cache_clear()
    x, y = (part.to(DEVICE) for part in zoo.regression())
    for default in (nullcontext(), torch.device(DEVICE)):
        model = zoo.mlp().to(DEVICE)

        def closure(model=model):
            return functional.mse_loss(model(x), y)

        with default:
            first, second = (SigmaSVD(model.parameters(), "factored", damping="auto") for _ in range(2))
            before = first.step(closure)
            state = first.state_dict()
            memory = state["sigmasvd"]["memory"]
            memory["model"] = tuple(part.float().to(DEVICE) for part in memory["model"])
            second.load_state_dict(state)
            second.step(closure)
            found["fall"] = float(closure().detach() / before)
            found["block"] = reduced_hessian(closure, model, [0, 7, 40]).device.type
            point = torch.ones(3).to(DEVICE).requires_grad_()
            found["sizes"] = suggest_sizes(lambda point=point: point.square().sum(), [point])
            (still := SigmaSVD([point])).step(lambda point=point: (point - 1).square().sum())
            found["converged"] = still.converged
    hardware.has_float64 = True
    precise_dtype.cache_clear()
    return found


def waits():
    """A healthy run, and further steps of each kind on a shallow and a deep network."""
    x, y = zoo.regression(64 * 200)
    labelled = zip(x.split(64), y[:, 1].gt(0).long().split(64), strict=True)
    found = {"healthy": train(Classifier(tanh_network(1), lr=3e-3), labelled, 200)}
    for name, data in (
        ("factored", training.loader()),
        ("krylov", training.full_batch(1)),
        ("residual", training.loader()),
    ):
        for layers in (2, 8):
            counts = []
            for steps in (2, 3):
                torch.manual_seed(0)
                size = 20 if name == "krylov" else None
                counts.append(always(name, data, steps, tanh_network(layers, 4), coarse_dim=size)["waits"])
            found[name, layers] = {line: (n - counts[0].get(line, 0)) for line, n in counts[1].items()}
    hardware.largest_download = 0
    always("factored", training.loader(512, 256), 2, tanh_network(2, 200))
    return found | {"largest download": hardware.largest_download}


def recurrent():
    """Whether cuDNN was on in each kind of layer, during a second-order pass."""
    seen = {}

    class Spy(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            seen[getattr(func, "__name__", "")] = torch.backends.cudnn.enabled
            return func(*args, **(kwargs or {}))

    model, x = nn.RNN(2, 2).to(DEVICE), torch.randn(3, 1, 2).to(DEVICE)
    with Spy():
        reduced_hessian(lambda: model(x)[0].square().sum(), model, [0, 1])
    return {name: seen[name] for name in ("rnn_tanh", "square")}


def main():
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore")
    warnings.filterwarnings("error", "HybridOptimization")
    results = {}
    for scenario in (awkward, resumed, fast, tensor_rate, rotated_adam, split, optimizer, waits, recurrent):
        if len(sys.argv) == 1 or scenario.__name__ in sys.argv:
            torch.manual_seed(0)
            try:
                results[scenario.__name__] = scenario()
            except Exception:
                results[scenario.__name__] = traceback.format_exc()
                torch.set_default_device(None)
    torch.save(results, "results.pt")


if __name__ == "__main__":
    main()
