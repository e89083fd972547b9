"""The learning rate that suits RotatedAdam's steps, from the weights and the length of the run."""

import math
from collections.abc import Sequence
from statistics import fmean, median

import torch

# The natural rate is this share of 1 / √fan-in, the size of weights that keep a signal's scale. Far larger weights, as
# sigmoids need, get the second share of their own size.
_NATURAL_RATE, _LEAST_SHARE, _LARGEST_GAIN = 0.1, 0.035, 5.0
# A few inputs do not make a large step safe.
_LEAST_FAN_IN = 32
# A kernel's positions count for less than channels do, since their weights are shared over many outputs.
_KERNEL_POWER = 0.5
# A layer with more outputs than inputs can take larger steps, up to this ratio of the two.
_ASPECT_POWER, _LARGEST_ASPECT = 0.25, 4.0
# The natural rate suits a run of this many steps. It falls with their square root, since noise adds up. Much higher
# rates are not stable, and longer runs have larger batches.
USUAL_STEPS, _LONG_RUN_GAIN, _SHORT_RUN_GAIN = 1000, 0.25, 1.4
# It also suits this fan-in. In wider models it falls almost as 1 / width, as μP has it (Yang et al.).
_USUAL_FAN_IN, _WIDTH_POWER, _NARROW_GAIN = 128, 0.4, 1.25
# Of the natural rate: about 1e-4 at a width of 768. At AdamW's usual rates for fine-tuning, these steps learn slowly.
PRETRAINED_SHARE = 0.1
WARM_UP = 20
DECAY_SHARE = 0.75


def typical_scale(shapes: Sequence[torch.Size]) -> float:
    """The geometric mean of the matrices' scales, over all of their entries."""
    if not (matrices := list(filter(is_matrix, shapes))):
        return _LEAST_FAN_IN**-0.5
    return math.exp(fmean([math.log(_scale(shape)) for shape in matrices], [shape.numel() for shape in matrices]))


def rate_share(shape: torch.Size, typical: float) -> float:
    """Of its group's rate: a matrix's own scale, over the typical one."""
    return _scale(shape) / typical if is_matrix(shape) else 1.0


def natural_rate(shapes: Sequence[torch.Size], sizes: Sequence[float], total_steps: int | None = None) -> float:
    """`sizes` are the weights' root mean squares."""
    # The signal grows with every input of a kernel, however little its positions count in the rate.
    inputs = (max(shape[1:].numel(), _LEAST_FAN_IN) for shape in shapes)
    gains = [size * count**0.5 for shape, size, count in zip(shapes, sizes, inputs, strict=True) if is_matrix(shape)]
    share = max(_NATURAL_RATE, _LEAST_SHARE * min(median(gains or [0.0]), _LARGEST_GAIN))
    length = min(max(math.sqrt(USUAL_STEPS / (total_steps or USUAL_STEPS)), _LONG_RUN_GAIN), _SHORT_RUN_GAIN)
    scale = typical_scale(shapes)
    return share * length * scale * min((_USUAL_FAN_IN * scale**2) ** _WIDTH_POWER, _NARROW_GAIN)


def scheduled(step: int, total_steps: int | None) -> float:
    """The share of the rate at a step that counts from 0. Past the end, the last one holds."""
    if total_steps is None:
        return 1.0
    rising = (step + 1) / min(WARM_UP, total_steps / 4)
    return min(rising, max(total_steps - step, 1) / (DECAY_SHARE * total_steps), 1.0)


def is_matrix(shape: torch.Size) -> bool:
    return len(shape) > 1 and shape.numel() > 1


def fan_in(shape: torch.Size) -> float:
    return max(shape[1] * shape[2:].numel() ** _KERNEL_POWER, _LEAST_FAN_IN)


def _scale(shape: torch.Size) -> float:
    """1 / √fan-in for a square matrix."""
    aspect = max(shape[0], _LEAST_FAN_IN) / max(shape[1], _LEAST_FAN_IN)
    return min(max(aspect, 1 / _LARGEST_ASPECT), _LARGEST_ASPECT) ** _ASPECT_POWER / math.sqrt(fan_in(shape))
