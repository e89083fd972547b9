"""What one pass shows of each layer: its signal, its units, its gradient and its curvature."""

import math
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence
from torch.overrides import TorchFunctionMode

from hybrid_opt.curvature.derivatives import GRADIENT_PASSES, PRODUCT_PASSES, differentiate, pull_back
from hybrid_opt.curvature.objective import Objective
from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.curvature.trace import leaf_ids
from hybrid_opt.curvature.vectors import as_real, leaf_of, random_like
from hybrid_opt.errors import UnsupportedLossError

# The input beyond which an activation is flat: below it for rectifiers, and on either side for the others.
RECTIFIERS = {"relu": 0.0, "relu6": 0.0, "leaky_relu": 0.0, "gelu": -3.0}
RECTIFIERS |= dict.fromkeys(("silu", "mish", "elu", "celu", "selu", "softplus"), -5.0)
_SQUASHERS = {"tanh": 2.2, "sigmoid": 4.4, "hardsigmoid": 3.0}
DROPOUT = ("dropout", "dropout1d", "dropout2d", "dropout3d")
# With fewer, a unit may be silent by chance.
_FEWEST_ROWS = 8
# Between a layer and its activation there may be a normalization, a pooling, a sum and a few views.
_LONGEST_PATH = 6


@dataclass(frozen=True)
class Vitals:
    """One module that owns a weight matrix. Sizes are root mean squares, and NaN stands for not measured.

    `signal` is the spread of its output from one sample to the next, and `inflow` that of its input.
    `idle` is the share of its units that never fire, or of their values at which `activation` is flat, and `drive` the
    size of that activation's input. `curvature` is the length of the Hessian's rows for its weights.
    """

    name: str
    signal: float = math.nan
    inflow: float = math.nan
    input_size: float = math.nan
    activation: str = ""
    idle: float = math.nan
    drive: float = math.nan
    weight: float = math.nan
    gradient: float = math.nan
    curvature: float = math.nan
    # Whether it is meant to learn, and whether the optimizer holds it.
    trainable: bool = False
    stepped: bool = False
    # Its trainable matrices to which the loss's graph does not lead, by their names in the model.
    unreached: tuple[str, ...] = ()

    @property
    def ran(self) -> bool:
        return not math.isnan(self.input_size)


def layers_of(model: nn.Module) -> dict[str, nn.Module]:
    """The innermost modules with a matrix. Attention never calls its projection, and parametrizations are weights."""
    inner = [(name, part) for name, part in model.named_modules() if _matrices(part)]
    names = [name for name, part in inner if "parametrizations" not in name.split(".")]
    whole = tuple(f"{name}." for name, part in inner if isinstance(part, nn.MultiheadAttention))
    names = [name for name in names if not name.startswith(whole)]
    parents = {name.rpartition(".")[0] for name in names if name}
    return {name: part for name, part in inner if name in names and name not in parents}


def survey(objective: Objective, model: nn.Module, held: set[Tensor], order: int) -> tuple[float, list[Vitals]]:
    """The loss without dropout, and the layers as they run, with derivatives up to `order`.

    `held` is what the optimizers hold.
    """
    layers = layers_of(model)
    with _Watch(layers).watching() as watch:
        loss = objective.evaluate()
    found = {name: watch.figures.get(name, {}) for name in (*watch.figures, *layers)}
    trainable = {name: [p for p in _matrices(part) if p.requires_grad] for name, part in layers.items()}
    for name, figures in _derivatives(objective, loss, trainable if order else {}, order == 2).items():
        found[name] |= figures
    for name, part in layers.items():
        found[name]["weight"] = _size(_matrices(part))
    value, numbers = _read(loss, found, objective.ranks)
    leaves = leaf_ids(loss)
    paths: dict[Tensor, str] = {param: path for path, param in model.named_parameters()}
    return value, [
        Vitals(
            name or type(model).__name__,
            activation=watch.activations.get(name, ""),
            **numbers[name],
            trainable=bool(trainable[name]),
            stepped=any(param in held for param in trainable[name]),
            unreached=tuple(paths[param] for param in trainable[name] if id(param) not in leaves),
        )
        for name in found
    ]


def _derivatives(
    objective: Objective, loss: Tensor, weights: dict[str, list[Tensor]], curvature: bool
) -> dict[str, dict[str, Tensor]]:
    params = list(dict.fromkeys(param for own in weights.values() for param in own))
    if not params or not loss.requires_grad:
        return {}
    objective.charge(GRADIENT_PASSES + PRODUCT_PASSES * curvature)
    real = [real for real in objective.params if leaf_of(real) is not real]
    inputs = [next((view for view in real if leaf_of(view) is param), param) for param in params]
    columns = {"gradient": differentiate(loss, inputs, create_graph=curvature)}
    if curvature:
        # For a random v, the mean square of (Hv)ᵢ is the squared length of row i.
        generator = torch.Generator().manual_seed(0)
        vector = [random_like(gradient, generator)[None] for gradient in columns["gradient"]]
        with suppress(UnsupportedLossError):
            columns["curvature"] = pull_back(columns["gradient"], vector, inputs)
    by_param = {kind: dict(zip(params, parts, strict=True)) for kind, parts in columns.items()}
    return {
        name: {kind: _size([parts[param] for param in own]) for kind, parts in by_param.items()}
        for name, own in weights.items()
        if own
    }


def _read(loss: Tensor, found: dict[str, dict[str, Tensor]], ranks: Ranks) -> tuple[float, dict[str, Any]]:
    """In one transfer. Ranks whose batches took different branches keep their own figures."""
    keys = [(name, field) for name, figures in found.items() for field in figures]
    tensors = [loss, *(found[name][field] for name, field in keys)]
    first, *rest = torch.stack([_plain(tensor).reshape(()).to(_plain(loss)) for tensor in tensors]).tolist()
    if ranks.same(zlib.crc32(repr(keys).encode())):
        rest = ranks.mean_of(*rest)
    numbers: dict[str, Any] = {name: {} for name in found}
    for (name, field), value in zip(keys, rest, strict=True):
        numbers[name][field] = value
    return ranks.mean_of(first)[0], numbers


class _Watch(TorchFunctionMode):
    """Measures each layer's largest call. Dropout is skipped, since its noise would pass for signal."""

    def __init__(self, layers: dict[str, nn.Module]) -> None:
        super().__init__()
        self._layers = layers
        self.figures: dict[str, dict[str, Tensor]] = {}
        self.activations: dict[str, str] = {}
        self._sizes: dict[str, int] = {}
        # The layer that ran last, and its output, until an activation takes that.
        self._waiting: tuple[str, Tensor] | None = None

    @contextmanager
    def watching(self) -> Iterator["_Watch"]:
        with ExitStack() as stack:
            for name, layer in self._layers.items():
                if not isinstance(layer, torch.jit.ScriptModule):
                    stack.callback(layer.register_forward_hook(partial(self._on_layer, name), with_kwargs=True).remove)
            yield stack.enter_context(self)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kind = getattr(func, "__name__", "").removesuffix("_")
        if kind in DROPOUT and args:
            return args[0]
        if self._waiting and args and not is_transformed() and (kind in RECTIFIERS or kind in _SQUASHERS):
            name, output = self._waiting
            if _follows(args[0], output):
                self._waiting = None
                spatial = isinstance(self._layers[name], nn.modules.conv._ConvNd) and args[0].ndim == output.ndim
                self._on_activation(name, kind, _plain(args[0]).movedim(1 if spatial else -1, -1))
        return func(*args, **(kwargs or {}))

    def _on_layer(self, name: str, layer: nn.Module, args: Any, kwargs: Any, outputs: Any) -> None:
        if is_transformed():
            return
        source, output, self._waiting = _first_tensor([*args, *kwargs.values()]), _first_tensor(outputs), None
        if source is None or output is None or output.numel() <= self._sizes.get(name, 0) or not source.numel():
            return
        self._sizes[name], values = output.numel(), _plain(source)
        self.figures[name] = {"signal": _spread(_plain(output))}
        indices = not (source.is_floating_point() or source.is_complex())
        self.figures[name] |= {"input_size": _size([values]) * (not indices), "inflow": _spread(values)}
        if not isinstance(layer, nn.RNNBase | nn.RNNCellBase):
            self._waiting = name, output
        elif "relu" not in getattr(layer, "nonlinearity", ""):
            # The gates are hidden in one operation, but what the input adds to them can be computed.
            weight = _plain(layer.weight_ih_l0 if isinstance(layer, nn.RNNBase) else layer.weight_ih)  # type: ignore[arg-type]
            self._on_activation(name, "sigmoid", values.to(weight) @ weight.T)

    def _on_activation(self, name: str, kind: str, values: Tensor) -> None:
        rows = values.reshape(-1, values.shape[-1])
        self.activations[name], self.figures[name]["drive"] = kind, _size([rows])
        if kind in _SQUASHERS:
            self.figures[name]["idle"] = (rows.abs() > _SQUASHERS[kind]).float().mean()
        elif len(rows) >= _FEWEST_ROWS:
            self.figures[name]["idle"] = (rows.amax(0) <= RECTIFIERS[kind]).float().mean()


def is_transformed() -> bool:
    """Inside `torch.func.vmap` and its like, no values can be taken away."""
    return torch._C._are_functorch_transforms_active()


def _follows(value: Any, output: Tensor) -> bool:
    if value is output or not isinstance(value, Tensor):
        return value is output
    nodes = {value.grad_fn} - {None}
    for _ in range(_LONGEST_PATH):
        if output.grad_fn in nodes:
            return True
        nodes = {child for node in nodes if node for child, _ in node.next_functions if child}
    return False


def _matrices(module: nn.Module) -> list[Tensor]:
    return [param for param in module.parameters() if param.ndim > 1 and param.numel()]


def _first_tensor(value: Any) -> Tensor | None:
    if isinstance(value, PackedSequence | tuple | list):
        return _first_tensor(value[0]) if len(value) else None
    dense = isinstance(value, Tensor) and value.layout == torch.strided and not value.is_nested
    return value if dense and value.ndim else None


def _plain(tensor: Tensor) -> Tensor:
    real = as_real(tensor.as_subclass(Tensor).detach())
    return real.to(torch.promote_types(real.dtype, torch.float32))


def _size(parts: list[Tensor]) -> Tensor:
    """The squares of a vanishing gradient underflow, so they are scaled first."""
    values = [_plain(part) for part in parts]
    largest = torch.stack([value.abs().max() for value in values]).max()
    scale = largest.where(largest > 0, 1.0)
    squares = torch.stack([(value / scale).square().sum() for value in values]).sum()
    return scale * (squares / sum(value.numel() for value in values)).sqrt()


def _spread(values: Tensor) -> Tensor:
    """NaN for one sample."""
    return _size([values - values.mean(0)]) if len(values) > 1 else values.new_full((), math.nan)
