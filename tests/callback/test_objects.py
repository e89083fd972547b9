"""Parameters, attributes, batches and optimizers that are not plain."""

import pickle
import random
import threading
from collections import Counter, OrderedDict, defaultdict, deque, namedtuple

import numpy as np
import pytest
import pytorch_optimizer
import torch
from torch import nn
from torch.utils.data import DataLoader

from hybrid_opt import HybridOptimization
from hybrid_opt.runtime.batches import Kept, copy_batch, sample_count
from tests import zoo
from tests.training import (
    Regressor,
    Student,
    assert_same_weights,
    deep_sigmoid,
    final_loss,
    fit,
    lessons,
    loader,
    saddle,
)

pytestmark = pytest.mark.filterwarnings("error:HybridOptimization")


@pytest.mark.parametrize("mode", ["auto", "fast", "monitor", "always"])
@pytest.mark.slow
def test_parameters_without_entries_change_nothing(mode):
    modules = []
    for empty in (False, True):
        torch.manual_seed(0)
        modules.append(module := Student() if mode == "fast" else saddle())
        if empty:
            module.spare = nn.ParameterList([torch.empty(0), torch.empty(3, 0)])
            module.loss = lambda batch, own=module: type(own).loss(own, batch) + sum(part.sum() for part in own.spare)
        data = lessons() if mode == "fast" else loader(512)
        fit(module, data, callback := HybridOptimization(mode), max_steps=4 if mode == "always" else 60)
    assert (callback.summary()["adam_steps"] < module.global_step) == (mode != "monitor")
    assert final_loss(modules[1]) < 1.2 * final_loss(modules[0]) if mode != "fast" else module.test_loss() < 0.5


class Space(Counter, OrderedDict):
    def __init__(self, *names):
        super().__init__(dict.fromkeys(names, 1))


class Frozen(dict):
    def __setitem__(self, key, value):
        raise TypeError("frozen")

    __copy__ = __reduce_ex__ = __setitem__


class Dotted(dict):
    __getattr__ = dict.__getitem__


class Named(list):
    def __init__(self, name):
        super().__init__()
        self.name = name


ATTRIBUTES = {
    "own constructor": (lambda: Space("x"), lambda value: value.update(x=1), lambda value: value["x"] - 1),
    "frozen": (lambda: Frozen(seen=[]), lambda value: value["seen"].append(0), lambda value: len(value["seen"])),
    "dotted": (lambda: Dotted(seen=[]), lambda value: value.seen.append(0), lambda value: len(value.seen)),
    "named list": (lambda: Named("a"), lambda value: value.append(value.name), len),
    "defaultdict": (lambda: defaultdict(list), lambda value: value[len(value)].append(0), len),
    "deque": (lambda: deque(maxlen=9), lambda value: value.append(value.maxlen + 1), len),
    "lock": (
        lambda: [threading.Lock(), random.SystemRandom()],
        lambda value: value.append(0),
        lambda value: len(value) - 2,
    ),
}


@pytest.mark.parametrize("kind", ATTRIBUTES)
def test_an_attribute_that_resists_copying_is_used_in_replays_and_keeps_no_trace(kind):
    make, write, count = ATTRIBUTES[kind]

    class Keeping(Regressor):
        def loss(self, batch):
            write(self.kept)
            return super().loss(batch)

    (module := Keeping()).kept = make()
    fit(module, loader(), callback := HybridOptimization("always"), max_steps=3)
    assert count(module.kept) == callback.summary()["sigmasvd_steps"] == 3


class Points:
    """Only behaves like a tensor, and cannot be copied."""

    def __init__(self, values):
        self.values, self.lock = values, threading.Lock()

    @classmethod
    def __torch_function__(cls, func, types, args=(), kwargs=None):
        return func(*(arg.values if isinstance(arg, Points) else arg for arg in args), **(kwargs or {}))


@pytest.mark.parametrize("mode", ["always", "monitor"])
def test_a_batch_that_only_behaves_like_a_tensor_trains_as_the_tensor_does(mode):
    (x, y), modules = zoo.regression(32), []
    for wrap in (lambda values: values, Points):
        torch.manual_seed(0)
        modules.append(Regressor())
        data = DataLoader([Dotted({0: wrap(x), 1: y})] * 4, batch_size=None, collate_fn=lambda batch: batch)
        modules[-1].transfer_batch_to_device = lambda batch, *args: batch
        fit(modules[-1], data, HybridOptimization(mode, "krylov"), max_steps=4)
    torch.testing.assert_close(*(module.state_dict() for module in modules))


def test_such_a_batch_is_copied_counted_and_left_whole():
    values = torch.ones(5, 2, requires_grad=True) * 2
    batch = namedtuple("Pair", "points shape")(Points(values), values.shape)
    made = copy_batch(batch)
    assert (made.points.values is values, made.points.lock is batch.points.lock, made.shape) == (False, True, (5, 2))
    assert torch.equal(made.points.values, values)
    assert sample_count(Kept(batch, 0, 0).part(0.5).batch) == 5


@pytest.mark.filterwarnings("ignore:Using backward")
@pytest.mark.parametrize(("mode", "kind"), [("always", "AdaHessian"), ("auto", "SophiaH"), ("fast", "AdaHessian")])
def test_an_optimizer_that_differentiates_its_gradient_is_left_to_itself(mode, kind):
    class WithGraph(Regressor):
        def backward(self, loss):
            loss.backward(create_graph=True)

    def run(*callbacks):
        torch.manual_seed(0)
        network = deep_sigmoid().network if mode == "auto" else None
        module = WithGraph(network, lambda module: getattr(pytorch_optimizer, kind)(module.parameters(), 1e-3))
        fit(module, loader(1024), *callbacks, max_steps=70)
        return module

    with pytest.warns(RuntimeWarning, match=f"{kind} differentiates its gradient"):
        module = run(HybridOptimization(mode))
    assert_same_weights(module, run())


@pytest.mark.parametrize("kind", ["torch", "numpy", "iterator"])
def test_what_the_step_draws_through_a_closure_is_not_used_up(kind):
    def run(*callbacks):
        torch.manual_seed(0)
        own, other, stream = torch.Generator().manual_seed(0), np.random.default_rng(0), iter(range(10**6))

        def draw_torch():
            return torch.rand((), generator=own)

        draw = {"torch": draw_torch, "numpy": lambda: other.random(), "iterator": lambda: next(stream) % 3}[kind]
        (module := Regressor()).loss = lambda batch: (1 + draw()) * Regressor.loss(module, batch)
        fit(module, loader(), *callbacks, max_steps=5)
        return module

    assert_same_weights(run(HybridOptimization()), run())


def test_monitoring_uses_up_no_iterator():
    module, stream = Regressor(), iter(range(100))
    module.loss = lambda batch: (1 + next(stream) % 3) * Regressor.loss(module, batch)
    with pytest.warns(RuntimeWarning, match="may draw from an iterator.*Pass loss_fn"):
        fit(module, loader(), HybridOptimization("monitor"), max_steps=70)
    assert next(stream) == 70


def test_no_iterator_is_used_up_to_read_a_loss_that_a_plain_backward_hides():
    class Plain(Regressor):
        automatic_optimization = False

        def training_step(self, batch, batch_idx):
            self.optimizers().zero_grad()
            ((1 + next(stream) % 3) * self.loss(batch)).backward()
            self.optimizers().step()

    stream = iter(range(100))
    with pytest.warns(RuntimeWarning, match="loss is not watched.*manual_backward, or pass loss_fn"):
        fit(Plain(), loader(), HybridOptimization(), max_steps=70)
    assert next(stream) == 70


def test_no_iterator_is_used_up_to_find_the_squares():
    module, stream = Regressor(), iter(range(100))
    module.loss = lambda batch: (1 + next(stream) % 3) * Regressor.loss(module, batch)
    fit(module, loader(), HybridOptimization(subspace="residual"), max_steps=5)
    assert next(stream) == 5


def test_a_step_that_uses_torch_func_is_inspected_without_a_warning():
    (module := Regressor()).loss = lambda batch: (
        torch.func.vmap(torch.func.jacrev(module.network))(batch[0]).square().mean()
    )
    fit(module, loader(), callback := HybridOptimization(), max_steps=2)
    assert callback.state_dict()["findings"]["inspected"]


class Pickling(Regressor):
    def on_train_epoch_end(self):
        self.copied_at = pickle.loads(pickle.dumps(self.trainer)).global_step


def test_the_trainer_can_be_pickled_in_mid_fit():
    fit(module := Pickling(), loader(), HybridOptimization(), max_epochs=1)
    assert module.copied_at == 4


@pytest.mark.filterwarnings("error:HybridOptimization")
def test_a_step_that_needs_what_its_hook_sets_is_inspected_without_a_warning():
    class Weighted(Regressor):
        def on_train_batch_start(self, batch, batch_idx):
            self.weight = min(batch_idx + 1, 3)

        def loss(self, batch):
            return self.weight * (self.network(batch[0])[:, :1] - batch[1][:, 0]).square().mean()

    fit(Weighted(), loader(), callback := HybridOptimization(), max_steps=3)
    assert [cause.name for cause in callback.causes] == ["broadcast targets"]
