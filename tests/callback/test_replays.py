"""Replays leave no trace, copy little, and take any batch, loss or parameter."""

import math
from dataclasses import dataclass, field

import pytest
import torch
from torch import nn
from torch.distributions import Normal
from torch.nn import functional
from torch.nn.utils.rnn import pack_sequence
from torch.utils.data import DataLoader

from hybrid_opt import HybridOptimization, SigmaSVD, reduced_hessian
from hybrid_opt.curvature import cost
from hybrid_opt.curvature.constant import constant_in, has_constant
from hybrid_opt.curvature.kernels import twice_differentiable
from hybrid_opt.runtime.batches import copy_batch
from hybrid_opt.runtime.isolation import isolated
from hybrid_opt.runtime.optimizers import Optimizers
from hybrid_opt.solver.step import Stepper
from hybrid_opt.tasks.networks import perceptron
from tests import zoo
from tests.training import (
    Regressor,
    assert_same_weights,
    deep_sigmoid,
    fading,
    final_loss,
    fit,
    full_batch,
    kinds,
    loader,
    pair,
)

pytestmark = pytest.mark.filterwarnings("error:HybridOptimization")


class Counter:
    __slots__ = ("count",)

    def __init__(self):
        self.count = 0


@dataclass
class Balancer:
    counter: Counter = field(default_factory=Counter)
    weights: dict = field(default_factory=lambda: {"data": torch.ones(())})

    def weigh(self, loss):
        self.counter.count += 1
        self.weights["data"].lerp_(1 / (1 + loss.detach()), 0.3)
        self.earlier = [*getattr(self, "earlier", []), 0]
        return loss * self.weights["data"] * (1 + 1 / self.counter.count + 1 / len(self.earlier))


@pytest.mark.parametrize(
    "hold", [lambda b: b, lambda b: {"all": [b]}, lambda b: b.weigh], ids=["itself", "nested", "method"]
)
def test_helper_objects_are_set_aside(hold):
    class Balanced(Regressor):
        def __init__(self):
            super().__init__()
            self.helper = hold(balancer := Balancer())
            self.loss = lambda batch: balancer.weigh(Regressor.loss(self, batch))

    plain, watched, callback = pair(Balanced, loader(), 16, mode="monitor")
    assert callback.summary()["probes"] > 1
    assert_same_weights(plain, watched)


def test_frozen_weights_and_large_buffers_are_not_copied():
    module = Regressor()
    module.backbone = nn.Embedding(2**16, 32).requires_grad_(False)
    module.register_buffer("packed", torch.ones(2**21))
    with (
        cost.metering() as reading,
        isolated(module, module.device, list(module.network.parameters())) as reset,
        reset(0),
    ):
        module.backbone(torch.tensor(3))
    assert reading.made < 2**16


@pytest.mark.parametrize(
    "write",
    [
        lambda tensor: tensor.data.mul_(2),
        lambda tensor: tensor.detach()[5:7].zero_(),
        lambda tensor: tensor.__setitem__(3, 0.0),
        lambda tensor: torch.add(tensor, 1, out=tensor),
        lambda tensor: torch._foreach_add_([tensor], 1),
        lambda tensor: setattr(tensor, "data", tensor + 1),
        nn.init.normal_,
    ],
)
def test_a_write_to_one_of_them_is_undone(write):
    module = nn.Module()
    module.teacher, module.queue = nn.Parameter(torch.ones(9), requires_grad=False), nn.Buffer(torch.ones(2**19))
    with isolated(module, torch.device("cpu"), []) as reset:
        for _ in range(2):
            with reset(0):
                for tensor in (module.teacher, module.queue):
                    assert tensor.eq(1).all()
                    write(tensor)
    assert module.teacher.eq(1).all() & module.queue.eq(1).all()


def batches(wrap):
    return DataLoader([(wrap(x), y) for x, y in loader()], batch_size=None, collate_fn=lambda batch: batch)


def steps_taken(module, data, subspace="auto"):
    callback, start = HybridOptimization("always", subspace), module.loss(data.dataset[0])
    fit(module, data, callback, max_steps=4)
    assert module.loss(data.dataset[0]) < start
    return callback.summary()["sigmasvd_steps"]


def test_a_packed_sequence_is_a_batch():
    def packed(x):
        return pack_sequence([row.view(3, 2)[: 1 + i % 3] for i, row in enumerate(x)], enforce_sorted=False)

    network = zoo.Net(lambda m, x: m.head(m.cell(x)[1][0]), cell=nn.GRU(2, 3), head=nn.Linear(3, 2))
    assert steps_taken(Regressor(network), batches(packed)) == 4


def test_a_tensor_subclass_keeps_its_type_and_attributes():
    class Named(torch.Tensor):
        def clone(self):
            raise AssertionError(self.names_of_columns)

    original = torch.ones(3).as_subclass(Named)
    original.names_of_columns = ["x"]
    copy = copy_batch({"input": original})["input"]
    copy.zero_().names_of_columns.append("y")
    assert (type(copy), copy.names_of_columns, original.names_of_columns, original.sum()) == (
        Named,
        ["x", "y"],
        ["x"],
        3,
    )


def test_our_own_failure_is_not_blamed_on_the_replay(monkeypatch):
    monkeypatch.setattr(Stepper, "analyse", None)
    with pytest.warns(RuntimeWarning, match="own code") as caught:
        fit(Regressor(), loader(), HybridOptimization("always"), max_steps=2)
    assert not any("loss_fn" in str(warning.message) for warning in caught)


class Spectral(nn.Module):
    def __init__(self, head=None):
        super().__init__()
        self.modes, self.head = nn.Parameter(torch.randn(4, 4, dtype=torch.cfloat) / 2), head or zoo.mlp()

    def forward(self, x):
        return self.head(torch.fft.irfft(torch.fft.rfft(x) @ self.modes))


@pytest.mark.parametrize("subspace", ["factored", "krylov", "residual", "uniform"])
def test_complex_weights_are_stepped(subspace):
    module = Regressor(Spectral(), lr=1e-9)
    start = module.network.modes.clone()
    assert steps_taken(module, batches(lambda x: x), subspace) == 4
    assert min((module.network.modes - start).real.abs().max(), (module.network.modes - start).imag.abs().max()) > 1e-4


@pytest.mark.slow
def test_complex_weights_go_through_a_stall_in_auto_mode():
    # With more weights than targets, there is no poor minimum to end in.
    plain, hybrid, _ = pair(lambda: Regressor(Spectral(perceptron([6, 24, 2], "tanh")), fading), full_batch(), 140)
    assert final_loss(hybrid, 32) < 0.1 * final_loss(plain, 32)


def test_a_complex_number_counts_as_two_real_ones():
    model = nn.ParameterList([torch.tensor([1 + 2j], dtype=torch.cdouble)])

    def closure():
        return ((model[0] ** 2).real + 3 * (model[0] - 1j).abs() ** 2).sum()

    torch.testing.assert_close(reduced_hessian(closure, model, [0, 1]), torch.tensor([[8.0, 0], [0, 4]]).double())
    SigmaSVD(model.parameters(), "full").step(closure)
    assert model[0].item() == pytest.approx(1.5j)


HALF_LOG_TAU = math.log(math.tau) / 2


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        (lambda r: r.square().mean(), 0),
        (lambda r: (r.square().mean() - 100) / 4, -25),
        (lambda r: 7 + torch.stack([r.abs().sum(), (r.square() + 1).sum()]).mean(), 9.5),
        (lambda r: -Normal(r, 2.0).log_prob(torch.zeros(5)).mean(), math.log(2) + HALF_LOG_TAU),
        (lambda r: functional.gaussian_nll_loss(r, torch.zeros(5), torch.ones(5), full=True), HALF_LOG_TAU),
        (lambda r: -(3 - r.square()).sum(), -15),
        (lambda r: 1 - r.sigmoid().mean(), 0),
        (lambda r: (r.square() + 1).sqrt().mean(), 0),
    ],
)
def test_the_constant_in_a_loss(loss, expected):
    residual = torch.randn(5, requires_grad=True)
    assert constant_in(lambda: loss(residual)) == pytest.approx(expected, abs=1e-6)
    assert has_constant(loss(residual)) or not expected


@pytest.mark.parametrize("constant", [-100, -1.3, 50])
@pytest.mark.slow
def test_a_constant_does_not_undo_a_rescue(constant):
    class Shifted(Regressor):
        def loss(self, batch):
            return super().loss(batch) + constant

    plain, hybrid, _ = pair(lambda: Shifted(deep_sigmoid().network, lr=3e-3), loader(4096, 128), 130, enough=20)
    assert final_loss(hybrid) < 0.5 * final_loss(plain)


def test_a_constant_does_not_make_a_healthy_run_look_stalled():
    class Shifted(Regressor):
        def loss(self, batch):
            return super().loss(batch) + 1000

    plain, hybrid, callback = pair(lambda: Shifted(lr=1e-2), loader(2048), 200)
    assert "switch_to_sigmasvd" not in kinds(callback)
    assert_same_weights(plain, hybrid)


@pytest.mark.parametrize("subspace", ["krylov", "full", "gaussian"])
def test_a_convex_loss_of_low_rank_shows_no_negative_curvature(subspace):
    x = 20 * torch.randn(128, 2) @ torch.randn(2, 30)
    callback, data = HybridOptimization("monitor", subspace), DataLoader([(x, torch.randn(128, 2))], batch_size=None)
    fit(Regressor(nn.Linear(30, 2)), data, callback, max_steps=12)
    probes = [event.details for event in callback.events if event.kind == "probe"]
    assert {(probe["negative_share"], probe["eigenvalue_min"] < 0) for probe in probes} == {(0, False)}


@pytest.mark.parametrize("precision", ["64-true", "bf16-true"])
@pytest.mark.filterwarnings("error:HybridOptimization")
def test_tensors_that_a_replay_makes_have_the_real_steps_type(precision):
    class Drawing(Regressor):
        def loss(self, batch):
            kinds_seen.add((noise := torch.randn(batch[0].shape)).dtype)
            return super().loss([batch[0] + noise / 10, batch[1]])

    kinds_seen, callback = set(), HybridOptimization("always")
    fit(module := Drawing(), loader(), callback, max_steps=2, precision=precision)
    assert (kinds_seen, callback.summary()["sigmasvd_steps"]) == ({module.dtype}, 2)
    assert torch.get_default_dtype() == torch.float32


DECAYING = [kind for kind in vars(torch.optim).values() if "weight_decay" in str(getattr(kind, "__doc__", ""))]


@pytest.mark.parametrize("kind", DECAYING, ids=lambda kind: kind.__name__)
def test_decay_is_a_term_of_the_loss_exactly_where_the_optimizer_adds_it_to_the_gradient(kind):
    """A gradient of −λ·w cancels such decay, and no other."""
    weight = nn.Parameter(torch.ones(2, 2))
    optimizer = kind([weight], lr=0.1, weight_decay=0.5, **{"lambd": 0.0} if kind is torch.optim.ASGD else {})
    weight.grad = -0.5 * weight.detach()
    optimizer.step()
    assert (weight in Optimizers([optimizer]).coupled_decay()) == bool((weight == 1).all())


def test_group_norm_on_channels_last_images_can_be_differentiated_by_its_weights_alone():
    """As a probe of a diffusion U-Net does. torch's own kernel crashes the process."""
    norm, images = nn.GroupNorm(2, 8), torch.randn(4, 8, 4, 4, requires_grad=True)
    with twice_differentiable(images.device):
        found = torch.autograd.grad(norm(images.to(memory_format=torch.channels_last)).pow(3).sum(), norm.weight)
    torch.testing.assert_close(found, torch.autograd.grad(norm(images).pow(3).sum(), norm.weight))
