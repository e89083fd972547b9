from dataclasses import replace

import pytest
import torch
from lightning_utilities.core.apply_func import apply_to_collection

from hybrid_opt.curvature.frames import Frame
from hybrid_opt.formats import from_plain, to_plain
from hybrid_opt.solver.rotation import Rotation, RotationState, natural_rate, plan


def rotation(*ranks):
    return Rotation(RotationState(list(ranks)), torch.Generator().manual_seed(0))


def turn(size):
    return torch.linalg.qr(torch.randn(size, size, dtype=torch.float64)).Q


@pytest.mark.parametrize("rank", [3, 12])
def test_a_frame_is_orthogonal_and_leads_with_the_singular_vectors(rank):
    gradient = turn(12) * 0.5 ** torch.arange(12) @ turn(20)[:12]
    frame, identity = Frame.along(gradient, rank, torch.Generator()), torch.eye(12, dtype=torch.float64)
    for _ in range(40):
        frame.observe(gradient, frame.into(gradient))
        frame.refresh()
    basis = frame.out_of(identity)
    torch.testing.assert_close(basis.T @ basis, identity)
    torch.testing.assert_close(frame.into(identity), basis.T)
    overlap = (basis.T @ torch.linalg.svd(gradient).U).diag().abs()
    torch.testing.assert_close(overlap[:3], torch.ones(3).double(), atol=1e-4, rtol=0)


def test_without_frames_it_is_adam_with_a_warm_up():
    param = torch.zeros(4, 3, dtype=torch.float64)
    adam, rotated = torch.optim.Adam([param], lr=1, betas=(0.95, 0.95), eps=0), rotation(0)
    for count in range(1, 6):
        before, param.grad = param.clone(), torch.randn_like(param)
        adam.step()
        torch.testing.assert_close(rotated.directions({0: param.grad})[0], (before - param) * (1 - 0.95**count) ** 0.5)


def test_a_steady_gradient_gives_its_polar_factor():
    """In the singular vectors the gradient is diagonal, and Adam's update takes each entry to 1."""
    left, right, rotated = turn(4), turn(4), rotation(4)
    for _ in range(300):
        gradient = left * torch.tensor([1, 0.3, 0.1, 0.03]) @ right.T
        (step,) = rotated.directions({0: gradient + 1e-4 * torch.randn_like(gradient)})
    torch.testing.assert_close((left.T @ step @ right).diag(), torch.ones(4).double(), atol=0.05, rtol=0)


def test_it_descends_a_turned_valley_that_holds_adam_up():
    def final_loss(rank):
        weights, rotated = start.clone(), rotation(rank)
        for step in range(300):
            noisy = curvature @ weights + 0.01 * root @ torch.randn_like(weights)
            weights -= 0.05 * (1 - step / 300) * rotated.directions({0: noisy})[0]
        return (weights * (curvature @ weights)).sum()

    axes, start = turn(24), torch.randn(24, 24, dtype=torch.float64)
    root = axes * torch.cat([torch.tensor([1000.0, 300, 100]), torch.ones(21)]) @ axes.T
    curvature = root @ root
    assert final_loss(4) < 0.6 * final_loss(0)


@pytest.mark.parametrize("shape", [(), (5,), (1, 7), (7, 1), (9, 2, 3, 3), (40, 30)])
@pytest.mark.parametrize("scale", [0.0, 1e-30, 1.0])
def test_any_shape_and_scale_gives_a_bounded_step(shape, scale):
    rotated = rotation(*plan([torch.zeros(shape)], 1.0)[0])
    for _ in range(12):
        (step,) = rotated.directions({0: scale * torch.randn(shape)})
        assert step.shape == shape
        assert step.square().mean() <= 1
    assert step.any() == (scale > 0) or scale < 1


@pytest.mark.parametrize("nesterov", [0.0, 0.1])
def test_gradients_of_rank_one_give_a_bounded_step(nesterov):
    """A refresh turns the mean into directions in which the square has seen nothing."""
    rotated = rotation(8)
    rotated.state.nesterov = nesterov
    for _ in range(30):
        gradient = torch.randn(8, 1).sign() * torch.randn(6).sign()
        assert rotated.directions({0: gradient})[0].square().mean() <= 1


def test_a_stack_steps_like_its_members_alone():
    shapes, ranks = [(9, 7), (5,), (9, 7), (), (9, 7)], [3, 0, 3, 0, 3]
    together, apart = rotation(*ranks), [rotation(rank) for rank in ranks]
    for count in range(9):
        gradients = {i: torch.randn(shape, dtype=torch.float64) for i, shape in enumerate(shapes)}
        steps = together.directions(gradients)
        own = [one.directions({0: gradients[i]})[0] for i, one in enumerate(apart)]
        if count:
            torch.testing.assert_close(steps, own)
            continue
        # The first frames are drawn at random, so they are copied.
        stack = together.state.moments[0]
        assert (stack.others, together.state.moments[1].others) == ([2, 4], [3])
        for place, position in enumerate((0, 2, 4)):
            alone = apply_to_collection(stack, torch.Tensor, lambda part, place=place: part[place].clone())
            apart[position].state.moments[0] = replace(alone, others=[])


def test_a_member_without_a_gradient_is_passed_over():
    rotated, gradient = rotation(4, 4), torch.randn(6, 5)
    rotated.directions({0: gradient, 1: gradient})
    (step,) = rotated.directions({1: gradient})
    assert (step * gradient).sum() > 0


def test_entries_that_get_no_gradient_stay_put():
    rotated, mask = rotation(4), torch.rand(20, 9) < 0.7
    for _ in range(15):
        assert torch.equal(rotated.directions({0: torch.randn(20, 9) * mask})[0] != 0, mask)


def test_it_goes_on_exactly_from_its_stored_state():
    rotated, gradients = rotation(4), torch.randn(25, 20, 6)
    for gradient in gradients[:13]:
        rotated.directions({0: gradient})
    torch.save(to_plain(rotated.state), "state.pt")
    twin = Rotation(from_plain(RotationState, torch.load("state.pt", weights_only=True)), torch.Generator())
    for gradient in gradients[13:]:
        assert torch.equal(twin.directions({0: gradient})[0], rotated.directions({0: gradient})[0])


def test_ranks_are_chosen_by_cost():
    params = [torch.empty(2000, 2000), torch.empty(100, 100), torch.empty(100)]
    assert [plan(params, seconds)[0] for seconds in (10.0, 0.002, 1e-6)] == [[64, 64, 0], [0, 64, 0], [0, 0, 0]]
    assert 0 < plan(params, 0.05)[0][0] < 64


def test_the_rate_follows_the_fan_in_and_large_weights():
    matrix = torch.empty(8, 400)
    assert natural_rate([matrix, torch.ones(8)], [0.01, 1.0]) == pytest.approx(0.005)
    assert natural_rate([matrix], [0.2]) == pytest.approx(0.007)
    assert natural_rate([torch.ones(8)], [1.0]) is None
