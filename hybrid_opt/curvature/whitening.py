"""A layer's gradient, whitened on both sides: G⁻¹ ∇W A⁻¹.

A is the covariance of the layer's inputs and G the second moment of its output gradients. In a stalled network the
inputs are nearly constant, and the signal sits in directions whose variance is many decades below their mean square.
"""

import torch
from torch import Tensor
from torch.nn import functional

from hybrid_opt.curvature.trace import Call, Layer
from hybrid_opt.curvature.vectors import nonzero, precise_dtype

# Relative to the mean eigenvalue of A and of G.
_DAMPING = 0.3
# Variance below this share of the inputs' mean square is treated as rounding.
_VARIANCE_FLOOR = 1e-6
# Without a bias the mean cannot be taken out, and float32 must still resolve the rest beside it.
_UNCENTRED_FLOOR = 1e-4
_COVARIANCE_ROWS = 2048
_PATCH_ELEMENTS = 2**24


def whitened_gradient(layer: Layer, output_gradients: list[Tensor], weight: Tensor) -> list[Tensor]:
    """The direction for the layer's weight and, if it has one, its bias. Its length means nothing."""
    pairs = [_rows(call, g, weight) for call, g in zip(layer.calls, output_gradients, strict=True)]
    dtype = torch.promote_types(weight.dtype, torch.float32)
    inputs, slopes = (torch.cat(side).to(dtype) for side in zip(*pairs, strict=True))
    slopes = slopes / slopes.abs().max().clamp_min(torch.finfo(dtype).tiny)

    mean, power = inputs.mean(0), _mean_eigenvalue(inputs)
    centred = inputs - mean
    variance = _mean_eigenvalue(centred)
    if layer.bias is None:
        shift = _DAMPING * variance + _UNCENTRED_FLOOR * power
    else:
        inputs, shift = centred, _DAMPING * variance + _VARIANCE_FLOOR * power
    slope_shift = _DAMPING * _mean_eigenvalue(slopes)

    if len(inputs) < min(inputs.shape[1], slopes.shape[1]):
        slopes = _whiten(slopes, slopes, slope_shift)
        direction, offset = slopes.T @ _whiten(inputs, inputs, shift), slopes.sum(0)
    else:
        joined = torch.cat([_whiten(slopes.T @ inputs, inputs, shift).T, slopes.sum(0, keepdim=True)])
        joined = _whiten(joined, slopes, slope_shift)
        direction, offset = joined[:-1].T, joined[-1]
    if layer.bias is None:
        return [direction.reshape(weight.shape)]
    return [direction.reshape(weight.shape), offset * nonzero(shift) - direction @ mean]


def _mean_eigenvalue(samples: Tensor) -> Tensor:
    return torch.linalg.vector_norm(samples).square() / (len(samples) * min(samples.shape))


def _whiten(rows: Tensor, samples: Tensor, shift: Tensor) -> Tensor:
    """rows · (I + C / shift)⁻¹ for the second moment C of `samples`, solved on whichever side is smaller."""
    same = rows is samples
    # An odd stride does not lock on to one position of an image or a sequence.
    stride = (len(samples) // _COVARIANCE_ROWS) | 1
    samples = samples[::stride]
    scaled = samples / nonzero(len(samples) * shift).sqrt()
    wide = scaled.shape[1] > len(scaled)
    gram = (scaled @ scaled.T if wide else scaled.T @ scaled).to(precise_dtype(rows.device))
    gram.diagonal().add_(1.0)
    inverse = torch.linalg.inv_ex(gram).inverse.to(rows)
    if not wide:
        return rows @ inverse
    return inverse @ rows if same and stride == 1 else rows - rows @ scaled.T @ inverse @ scaled


def _rows(call: Call, output_gradient: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The call as a matrix product: one row of inputs and of output gradients for each sample and position."""
    inputs = call.input.detach()
    if call.function is functional.linear:
        return inputs.reshape(-1, weight.shape[1]), output_gradient.reshape(-1, len(weight))
    if inputs.ndim == 3:
        inputs, output_gradient = inputs[None], output_gradient[None]
    images = max(1, _PATCH_ELEMENTS // (weight[0].numel() * output_gradient[0, 0].numel()))
    slopes = output_gradient[:images].permute(0, 2, 3, 1).reshape(-1, len(weight))
    return _patches(inputs[:images], weight, call), slopes


def _patches(images: Tensor, weight: Tensor, call: Call) -> Tensor:
    def pair(name: str, default: int) -> list[int]:
        value = call.options.get(name, default)
        return [value] * 2 if isinstance(value, int) else (list(value) * 2)[:2]

    stride, dilation = pair("stride", 1), pair("dilation", 1)
    reach = [d * (k - 1) for d, k in zip(dilation, weight.shape[2:], strict=True)]
    padding = call.options.get("padding", 0)
    if isinstance(padding, str):
        totals = reach if padding == "same" else [0, 0]
    else:
        totals = [2 * p for p in pair("padding", 0)]
    windows = functional.pad(images, [side for total in totals[::-1] for side in (total // 2, total - total // 2)])
    for axis in (0, 1):
        windows = windows.unfold(2 + axis, reach[axis] + 1, stride[axis])[..., :: dilation[axis]]
    return windows.permute(0, 2, 3, 1, 4, 5).reshape(-1, weight[0].numel())
