"""Adaptive weight decay, against autograd and Adam on an explicit multiplier."""

import pytest
import torch
from torch import nn

from hybrid_opt import RotatedAdam
from hybrid_opt.optim.decay import decay_shares


def test_it_is_adams_step_on_a_multiplier_that_never_grows():
    weights, slopes = torch.randn(8, 5, 4).double(), torch.zeros(8, 2, 1).double()
    multipliers = torch.ones(8, 1, 1, dtype=torch.float64, requires_grad=True)
    adam = torch.optim.Adam([multipliers], 0.0, betas=(0.98, 0.98))
    for _ in range(10):
        adam.zero_grad()
        (scaled := multipliers * weights).retain_grad()
        (scaled + torch.randn_like(scaled)).sin().sum().backward()
        adam.step()
        step = adam.state[multipliers]["exp_avg"] / adam.state[multipliers]["exp_avg_sq"].sqrt()
        excess = (1 - 1 / (2 * weights.square().mean((1, 2), True))).relu()
        torch.testing.assert_close(decay_shares(scaled.grad, weights, slopes, 2), step.relu() * excess)


def size_after_noise(pull, **settings):
    """The gradient is noise, with a pull towards zero that no single entry shows."""
    param = nn.Parameter(torch.randn(64, 64) / 8)
    optimizer = RotatedAdam([{"params": [param], **settings}], 0.02)
    for _ in range(300):
        gradient = torch.randn(64, 64) + pull * param.detach() / param.detach().norm()
        param.grad = -gradient if settings.get("maximize") else gradient
        optimizer.step()
    return param.detach().norm()


@pytest.mark.parametrize("settings", [{}, {"maximize": True}])
def test_noise_does_not_grow_a_matrix_that_the_loss_wants_small(settings):
    assert size_after_noise(1.0, **settings) < 0.6 * size_after_noise(1.0, rank=0, **settings)


def test_a_matrix_of_the_usual_size_steps_as_if_it_were_zero():
    usual, zero = nn.Parameter(0.1 * torch.randn(64, 64).double()), nn.Parameter(torch.zeros(64, 64).double())
    start, optimizer = usual.detach().clone(), RotatedAdam([usual, zero], 1e-3)
    for _ in range(20):
        usual.grad = zero.grad = start + 0.1 * torch.randn_like(start)
        optimizer.step()
    torch.testing.assert_close(usual - start, zero.detach())


def test_large_weights_at_a_large_rate_do_not_overshoot_zero():
    param = nn.Parameter(torch.full((6, 6), 1e6))
    optimizer = RotatedAdam([param], 100.0)
    for _ in range(8):
        param.grad = param.detach().clone()
        optimizer.step()
        assert 0 < param.min() <= param.max() < 1e6


def test_an_entry_that_is_ruled_out_stays_so_and_spoils_no_other():
    scores = nn.Parameter(torch.randn(5, 5).fill_diagonal_(-torch.inf))
    optimizer = RotatedAdam([scores], 0.1)
    for _ in range(5):
        optimizer.zero_grad()
        scores.logsumexp(1).sum().backward()
        optimizer.step()
    assert torch.equal(~scores.isfinite(), torch.eye(5).bool())
