"""The step rule, against Adam, a dense SVD and closed forms."""

import pytest
import torch
from torch import nn

from hybrid_opt import RotatedAdam
from hybrid_opt.curvature.frames import Frame
from hybrid_opt.curvature.spikes import flatten_spikes
from hybrid_opt.optim.price import plan


def stepper(shape, dtype=torch.float64, **settings):
    """A function from a gradient to what is subtracted at a rate of 1."""
    param = nn.Parameter(torch.zeros(shape, dtype=dtype))
    optimizer = RotatedAdam([param], 1.0, **settings)

    def step(gradient):
        param.detach().zero_()
        param.grad = gradient
        optimizer.step()
        return -param.detach()

    return step


def turn(size):
    return torch.linalg.qr(torch.randn(size, size, dtype=torch.float64)).Q


@pytest.mark.parametrize("rank", [3, 12])
def test_a_frame_is_orthogonal_and_leads_with_the_singular_vectors(rank):
    gradient = (turn(12) * 0.5 ** torch.arange(12) @ turn(20)[:12])[None]
    frame, identity = Frame.along(gradient, rank), torch.eye(12, dtype=torch.float64)[None]
    for _ in range(200):
        frame.observe(frame.into(gradient.clone()))
        frame.refresh()
    basis = frame.out_of(identity.clone())
    torch.testing.assert_close(basis.mT @ basis, identity)
    torch.testing.assert_close(frame.into(identity.clone()), basis.mT)
    overlap = (basis.mT @ torch.linalg.svd(gradient).U)[0].diag().abs()
    torch.testing.assert_close(overlap[:3], torch.ones(3).double(), atol=1e-4, rtol=0)


def test_only_the_largest_singular_values_are_flattened():
    values, left, right = torch.tensor([30.0, 10, 3, 1, 1, 1]).double(), turn(9)[:, :6], turn(6)
    spikes = turn(6)[None, :3].clone()
    for _ in range(15):
        factor = flatten_spikes(found := (left * values @ right)[None], spikes)
    flat = torch.cat([values[:3] / (1 + values[:3] ** 2 / (3 * values.square().mean())).sqrt(), values[3:]])
    torch.testing.assert_close((factor * found)[0], left * flat @ right * values.norm() / flat.norm())


def test_without_frames_it_is_adam_with_nesterovs_momentum_and_a_warm_up():
    param, step = torch.zeros(4, 3, dtype=torch.float64), stepper((4, 3), rank=0)
    adam = torch.optim.Adam([param], betas=(0.9, 0.95))
    for count in range(1, 6):
        param.grad = torch.randn_like(param)
        adam.step()
        mean, square = adam.state[param]["exp_avg"], adam.state[param]["exp_avg_sq"] / (1 - 0.95**count)
        torch.testing.assert_close(step(param.grad), (0.85 * mean + 0.15 * param.grad) / square.sqrt())


def test_a_steady_gradient_gives_its_polar_factor():
    """In the singular vectors the gradient is diagonal, and Adam's update takes each entry to 1."""
    left, right, step = turn(4), turn(4), stepper((4, 4))
    gradient = left * torch.tensor([1, 0.3, 0.1, 0.03]) @ right.T
    steps = torch.stack([step(gradient + 1e-4 * torch.randn_like(gradient)) for _ in range(300)])
    torch.testing.assert_close((left.T @ steps[-100:].mean(0) @ right).diag(), torch.ones(4).double(), atol=0.1, rtol=0)


@pytest.mark.parametrize("shape", [(200,), (20, 30), (150, 100)])
def test_the_rate_is_in_adams_units(shape):
    param, step = torch.zeros(shape, dtype=torch.float64), stepper(shape)
    adam = torch.optim.Adam([param], 1.0)
    for _ in range(60):
        param.zero_().grad = torch.randn_like(param)
        adam.step()
        found = step(param.grad)
    assert 1 < found.norm() / param.norm() < 1.6


def test_it_descends_a_turned_valley_that_holds_adam_up():
    def final_loss(rank):
        weights, step = start.clone(), stepper((24, 24), rank=rank, total_steps=300)
        for _ in range(300):
            weights -= 0.05 * step(curvature @ weights + 0.01 * root @ torch.randn_like(weights))
        return (weights * (curvature @ weights)).sum()

    axes, start = turn(24), torch.randn(24, 24, dtype=torch.float64)
    root = axes * torch.cat([torch.tensor([1000.0, 300, 100]), torch.ones(21)]) @ axes.T
    curvature = root @ root
    assert final_loss(4) < 0.6 * final_loss(0)


@pytest.mark.parametrize("shape", [(), (5,), (1, 1), (1, 70), (7, 1), (9, 2, 3, 3), (70, 30)])
@pytest.mark.parametrize("scale", [0.0, 1e-30, 1.0, 1e12])
def test_any_shape_and_scale_gives_a_bounded_step(shape, scale):
    step = stepper(shape, torch.float32)
    steps = torch.stack([step(scale * torch.randn(shape)) for _ in range(25)])
    assert steps.square().mean() <= 1
    assert steps.any() == (scale > 0) or 0 < scale < 1


def test_gradients_of_rank_one_give_a_bounded_step():
    """A refresh turns the mean into directions in which the square has seen nothing."""
    step = stepper((8, 6), torch.float32)
    assert all(step(torch.randn(8, 1).sign() * torch.randn(6).sign()).square().mean() <= 1.5 for _ in range(30))


def test_a_stack_steps_like_its_members_alone():
    shapes = [(9, 7), (5,), (9, 7), (), (9, 7)]
    params = [nn.Parameter(torch.zeros(shape, dtype=torch.float64)) for shape in shapes]
    together, apart = RotatedAdam(params, 1.0, rank=3), [stepper(shape, rank=3) for shape in shapes]
    for _ in range(25):
        for param in params:
            param.detach().zero_()
            param.grad = torch.randn_like(param)
        together.step()
        for param, step in zip(params, apart, strict=True):
            torch.testing.assert_close(-param.detach(), step(param.grad), atol=1e-5, rtol=0)


def test_equal_shapes_share_operator_calls():
    def products(count):
        params = [nn.Parameter(torch.zeros(64, 64)) for _ in range(count)]
        for param in params:
            param.grad = torch.randn(64, 64)
        (optimizer := RotatedAdam(params, 1.0)).step()
        with Counter() as counter:
            optimizer.step()
        return counter.products

    class Counter(torch.overrides.TorchFunctionMode):
        products = 0

        def __torch_function__(self, function, types, args=(), kwargs=None):
            self.products += "mm" in function.__name__
            return function(*args, **(kwargs or {}))

    assert products(12) == products(1) > 0


def test_entries_that_no_longer_get_a_gradient_come_to_rest():
    step, mask = stepper((20, 9)), torch.rand(20, 9) < 0.7
    steps = [step(torch.randn(20, 9).double() * (mask | (count < 5))) for count in range(85)]
    assert steps[30].all()
    assert torch.equal(steps[-1] != 0, mask)


def test_sparse_gradients_step_as_dense_ones():
    tables = [nn.Embedding.from_pretrained(torch.zeros(50, 6), False, sparse=sparse) for sparse in (True, False)]
    optimizers = [RotatedAdam(table.parameters()) for table in tables]
    for rows, targets in zip(torch.randint(40, (6, 8)), torch.randint(5, (6, 8, 6)), strict=True):
        for table, optimizer in zip(tables, optimizers, strict=True):
            optimizer.zero_grad()
            (table(rows) * targets).sum().backward()
            optimizer.step()
    assert torch.equal(tables[0].weight, tables[1].weight)
    assert (tables[0].weight[:40].any(), tables[0].weight[40:].any()) == (True, False)


@pytest.mark.parametrize("shape", [(512, 512), (2048, 512), (40_000, 16)])
def test_the_state_of_a_large_matrix_is_at_most_one_and_a_half_times_adams(shape):
    param = nn.Parameter(torch.zeros(shape))
    param.grad = torch.randn(shape)
    (optimizer := RotatedAdam([param])).step()
    assert sum(part.nbytes for part in optimizer.state[param].values() if torch.is_tensor(part)) < 3.01 * param.nbytes


def test_the_callbacks_ranks_are_chosen_by_cost():
    params = [torch.empty(2000, 2000), torch.empty(100, 100), torch.empty(100)]
    assert [plan(params, seconds)[0] for seconds in (10.0, 0.002, 1e-6)] == [[32, 32, 0], [0, 32, 0], [0, 0, 0]]
    assert 0 < plan(params, 0.05)[0][0] < 32
