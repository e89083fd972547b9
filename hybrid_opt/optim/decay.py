"""Adaptive weight decay: a large matrix shrinks for as long as the loss falls along that way.

At a high rate, noise makes every matrix grow. Most layers do not mind, but those that feed a softmax saturate it. A
matrix's size is only one of its many directions, so an entrywise step hardly corrects it. Here it gets its own step.
"""

import torch
from torch import Tensor

_BETA = 0.98
# Of a step's length beside the weights' typical scale.
_STRENGTH = 0.3
# Of a matrix, in one step, however high the rate.
_MOST_DECAY = 0.5


def first_slopes(like: Tensor) -> Tensor:
    """The running mean and mean square of the loss's slope along a matrix."""
    return like.new_zeros(2)


def decay_shares(gradients: Tensor, weights: Tensor, slopes: Tensor, fan_in: float) -> Tensor:
    """Adam's step for each matrix's size, from 0 to 1. It never grows one. `slopes` changes in place.

    It fades out as entries near 1 / √fan-in. In a smaller matrix the steps' noise counts for more, so the loss would
    ask for ever more decay, and the layer would die.
    """
    slope = torch.bmm(gradients.view(len(gradients), 1, -1), weights.view(len(weights), 1, -1).mT)
    mean, square = slopes.lerp_(torch.cat([slope, slope.square()], 1), 1 - _BETA).split(1, 1)
    norms = torch.linalg.vector_norm(weights, dim=(1, 2), keepdim=True)
    excess = norms.pow_(-2).mul_(-weights.shape[1:].numel() / fan_in).add_(1).relu_()
    return square.add(1e-32).rsqrt_().mul_(mean).relu_().mul_(excess)


def largest_decay(rate: float | Tensor, scale: float) -> float | Tensor:
    """In the units of AdamW's `weight_decay`, for weights of this typical scale."""
    return 1 / (scale / _STRENGTH + rate / _MOST_DECAY)
