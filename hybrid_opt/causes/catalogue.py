"""Causes in the layers and in the optimizer's step: where the trouble is, what shows it, and what to type."""

import math
from dataclasses import replace

from hybrid_opt.causes.advice import AdviceTrial
from hybrid_opt.causes.cause import PRECISION, STANDARDIZE, Cause, Cure, listed
from hybrid_opt.causes.evidence import LONG_LINE, SMALL_BATCH, Evidence, Look
from hybrid_opt.curvature.vitals import RECTIFIERS, Vitals
from hybrid_opt.policy.progress import CLEAR_GAIN, LEAST_GAIN, MUCH_LEARNT, NOTHING_LEARNT, gain

# For Glorot's start: the inverse of the activation's slope, or for a rectifier of its root mean square.
_GAINS = {"sigmoid": 4.0, "hardsigmoid": 6.0, "tanh": 1.4, "selu": 1.0, "": 1.0}
_RECTIFIER_GAIN = 1.4
# Larger inputs were not standardized.
_LARGE_INPUTS = 5.0
# A layer is at fault if this share of its units is dead or saturated. Healthy training can idle most of them, so the
# second figure is for saturation at the first weights alone.
_IDLE_SHARE, _SATURATED_AT_FIRST = 0.9, 0.5
# Torch's own start shrinks the signal about this much in five ReLU layers, which Adam makes up for.
_FAINT_SIGNAL = 100.0
# Early in a healthy run, the loss falls for about this multiple of the optimizer's step.
_USUAL_LINE = 32.0
# The shares of the loss that noise or rounding must account for.
_NOISE_SHARE, _ROUNDING_SHARE = 0.25, 0.1
# A small batch is cheap to enlarge, so there a smaller share of noise is worth telling.
_SMALL_BATCH_NOISE_SHARE = 0.1
# A first step is far too long if less than this share of it does best.
_FAR_TOO_LONG = 0.1
# These are faults of the model, however well the rest of it makes up for them.
FAULTS = ("no gradient", "dead units", "saturated units", PRECISION)


NO_RATE = Cause(
    "learning rate too low",
    "the optimizer",
    "The learning rate has been 0 from the first step.",
    "Try `lr=0.001`. With a schedule, check that its factor is not rounded down, as by `//`, and that a warm-up "
    'which counts steps has `"interval": "step"`.',
)


def find_causes(evidence: Evidence, trial: AdviceTrial | None, too_low: bool) -> list[Cause]:
    """The likeliest first: a fault of the model, then the step that did the damage, and then the damage.

    Without a `trial`, nothing is said of the rate. `too_low` allows that verdict on it.
    """
    unlearnt = evidence.learnt < MUCH_LEARNT
    born = _faulty_units(evidence, acquired=False) if unlearnt else None
    grown = _faulty_units(evidence, acquired=True) if unlearnt and not born else None
    stifled = _vanishing(evidence) if unlearnt and not born else None
    high = _rate_too_high(evidence, trial, damaged=grown is not None) if trial else None
    rates = [high] if high and has_diverged(evidence) else []
    # A faint signal makes the loss nearly flat, and so the line along a step long.
    least_gain = LEAST_GAIN / (2 if stifled else 20)
    low = _rate_too_low(evidence, trial, least_gain) if trial and too_low and not high else None
    found = [_no_gradient(evidence), born, *rates, _precision(evidence), low, stifled, high, grown]
    return list(dict.fromkeys(filter(None, [*found, None if any(found) else _batch_noise(evidence, trial)])))


def checked_for(evidence: Evidence, with_trials: bool) -> list[str]:
    """The causes for which this evidence was enough."""
    layers = ["dead units", "saturated units", "vanishing signal"] * any(layer.ran for layer in evidence.now.layers)
    rates = ["learning rate too high", "learning rate too low"] * (with_trials and evidence.now.line is not None)
    return (
        layers
        + rates
        + [PRECISION] * bool(evidence.rounding)
        + ["batch noise"] * (with_trials and evidence.noise > -math.inf)
    )


def _no_gradient(evidence: Evidence) -> Cause | None:
    layers = [layer for layer in evidence.now.layers if layer.stepped]
    if evidence.cut_off:
        seen = "The loss changes with these weights, but its graph does not lead back to them."
        advice = "Look for `.detach()`, `.data`, `torch.no_grad()` or `torch.tensor(x)` after them, and remove it."
        return Cause("no gradient", listed(evidence.cut_off), seen, advice)
    if evidence.learnt > MUCH_LEARNT:
        return None
    if names := [layer.name for layer in layers if not layer.unreached and layer.gradient == layer.weight == 0]:
        advice = "Start from random weights: `nn.init.xavier_uniform_(layer.weight)` for each of these layers."
        return Cause("no gradient", listed(names), "These weights are all zero, and so is their gradient.", advice)
    flat = [layer.name for layer in layers if layer.ran and not layer.unreached and layer.gradient == 0]
    if flat and evidence.now.loss != evidence.floor and not any(map(_is_idle, evidence.now.layers)):
        seen = "The gradient of these weights is exactly zero."
        advice = "Look after them for `round`, `sign`, `clamp`, a comparison or a factor of zero, and make it smooth."
        return Cause("no gradient", listed(flat), seen, advice)
    return None


def _is_idle(layer: Vitals, at_first: bool = False) -> bool:
    strict = at_first and layer.activation not in RECTIFIERS
    return layer.idle >= (_SATURATED_AT_FIRST if strict else _IDLE_SHARE)


def _faulty_units(evidence: Evidence, acquired: bool) -> Cause | None:
    """A confident output is saturated too, so once training has begun the last layer does not count."""
    look, when = (evidence.now, "Now") if acquired else (evidence.first, "At the first weights")
    if look is None:
        return None
    ran = [layer for layer in look.layers if layer.ran]
    faulty = [layer for layer in ran[: -1 if acquired else None] if _is_idle(layer, not acquired) and layer.weight != 0]
    if not faulty:
        return None
    first, dead = faulty[0], faulty[0].activation in RECTIFIERS
    state = "never fire on a batch" if dead else "sit where it is flat"
    seen = f"{when}, {first.idle:.0%} of the {first.activation} units of {first.name} {state}."
    if first is ran[0] and first.input_size > _LARGE_INPUTS:
        seen, advice = f"{seen} Its inputs have a size of {first.input_size:.3g}.", STANDARDIZE
    elif dead:
        advice = f"{_initialization(first.activation)} If they die again, lower the learning rate."
    else:
        seen += f" Their inputs have a size of {first.drive:.3g}, where about 1 is wanted."
        smaller = f"Start these layers smaller: `for p in layer.parameters(): p.data.mul_({1 / first.drive:.1g})`."
        slower = "Training drove them there. Start again at a tenth of the learning rate."
        advice = slower if acquired and evidence.first else smaller
    names = [layer.name for layer in faulty if (layer.activation in RECTIFIERS) == dead]
    return Cause("dead units" if dead else "saturated units", listed(names), seen, advice)


def _vanishing(evidence: Evidence) -> Cause | None:
    """A faint start does not explain the slowness of a run that has learnt since, and has restored its signal."""
    now = _faint_signal(evidence.now, "Now")
    if evidence.first and (now or evidence.learnt < NOTHING_LEARNT):
        return _faint_signal(evidence.first, "At the first weights")
    return now


def _faint_signal(look: Look, when: str) -> Cause | None:
    """Judged where the output layer takes it in, so that a path around the weak layers counts."""
    ran = [layer for layer in look.layers if layer.ran]
    if len(ran) < 2 or any(_is_idle(layer) or layer.weight == 0 for layer in ran[:-1]):
        return None
    first, last = ran[0], ran[-1]
    if not last.inflow * _FAINT_SIGNAL < min(first.signal, 1.0):
        return None
    seen = (
        f"{when}, the differences between samples shrink from {first.signal:.2g} after {first.name} to "
        f"{last.inflow:.2g} before {last.name}."
    )
    kinds = [layer.activation for layer in ran[:-1]]
    advice = _initialization(max(kinds, key=kinds.count))
    return Cause("vanishing signal", f"{first.name} to {last.name}", seen, advice)


def _initialization(activation: str) -> str:
    weights = f"nn.init.xavier_uniform_(layer.weight, gain={_GAINS.get(activation, _RECTIFIER_GAIN):g})"
    # A sigmoid's mean of one half would otherwise push the next layer's units towards saturation.
    centring = " After the first, also centre the rows: `layer.weight.data -= layer.weight.data.mean(1, keepdim=True)`."
    return (
        f"Start these layers with `{weights}` and `nn.init.zeros_(layer.bias)`.{centring * ('sigmoid' in activation)}"
    )


def has_diverged(evidence: Evidence) -> bool:
    start = evidence.first.loss if evidence.first else evidence.opening
    return gain(start, evidence.now.loss, evidence.floor) < -CLEAR_GAIN


def _rate_too_high(evidence: Evidence, trial: AdviceTrial, damaged: bool) -> Cause | None:
    """Many a healthy run begins with a step that is too long, so that alone proves nothing."""
    floor, diverged = evidence.floor, has_diverged(evidence)
    first, now = evidence.first and evidence.first.line, evidence.now.line
    wrecked = evidence.stalled and evidence.learnt < NOTHING_LEARNT and first and first.best < _FAR_TOO_LONG
    harmed = diverged or damaged or wrecked or _is_noisy(evidence) or bool(now and now.overshoots)
    if first and first.overshoots and harmed:
        line, which = first, "From the first weights, one step"
    elif now and now.overshoots and (diverged or (evidence.stalled and evidence.learnt < MUCH_LEARNT)):
        line, which = now, "One step"
    elif diverged and gain(evidence.opening, evidence.peak, floor) < -CLEAR_GAIN:
        seen = f"The training loss rose from {evidence.opening:.3g} to {evidence.peak:.3g}."
        if evidence.first is None or evidence.first.line is None:
            # The first weights are gone, or the optimizer cannot be copied.
            return Cause("learning rate too high", evidence.home, seen, _try_rate(evidence, evidence.rate / 10))
        return _with_tested_rate("learning rate too high", seen, evidence, trial, 0.1, from_first=True)
    else:
        return None
    seen = (
        f"{which} of the optimizer raises the loss from {line.start:.3g} to {line.at_step:.3g}, "
        f"while 1/{1 / line.best:.0f} of it gives {line.lowest:.3g}."
    )
    return _with_tested_rate("learning rate too high", seen, evidence, trial, line.best / 4, diverged or line is first)


def _rate_too_low(evidence: Evidence, trial: AdviceTrial, least_gain: float) -> Cause | None:
    """A model that fits its data can always grow more confident, and a schedule ends with small steps on purpose."""
    if evidence.learnt > (NOTHING_LEARNT if evidence.decayed else MUCH_LEARNT):
        return None
    least_gain = LEAST_GAIN if evidence.learnt > NOTHING_LEARNT else least_gain
    line = evidence.now.line
    if line is None or line.best < LONG_LINE or gain(line.start, line.lowest, evidence.floor) < least_gain:
        return None
    seen = (
        f"The loss keeps falling for {line.best:,.0f} times the length of the optimizer's step, "
        f"from {line.start:.4g} to {line.lowest:.4g}."
    )
    cause = _with_tested_rate("learning rate too low", seen, evidence, trial, line.best / _USUAL_LINE, from_first=False)
    return cause and replace(cause, advice=cause.advice + " Or let the schedule fall later." * evidence.decayed)


def _with_tested_rate(
    name: str, seen: str, evidence: Evidence, trial: AdviceTrial, factor: float, from_first: bool
) -> Cause | None:
    """One step along a line flatters a long one, so a tenth of that rate gets a trial too."""
    for rate in (float(f"{evidence.rate * factor * share:.1g}") for share in (1, 0.1)) if evidence.rate > 0 else ():
        if result := trial.confirm(Cure(rate=rate / evidence.rate), from_first):
            return Cause(name, evidence.home, f"{seen} {result}", _try_rate(evidence, rate))
    return None


def _try_rate(evidence: Evidence, rate: float) -> str:
    return f"Try `lr={rate:.1g}`; the rate is now {evidence.rate:.2g}."


def _is_noisy(evidence: Evidence) -> bool:
    share = _NOISE_SHARE if evidence.samples >= SMALL_BATCH else _SMALL_BATCH_NOISE_SHARE
    return evidence.noise > share * abs(evidence.now.loss - evidence.floor)


def _batch_noise(evidence: Evidence, trial: AdviceTrial | None) -> Cause | None:
    """Any run at a constant rate ends on some noise, so the lower rate must also do clearly better in a trial.

    Small batches are too few samples to judge one, and cheap to enlarge.
    """
    if not _is_noisy(evidence):
        return None
    result = trial.confirm(Cure(rate=1 / 8), from_first=False) if trial and evidence.samples >= SMALL_BATCH else None
    if not result and evidence.samples >= SMALL_BATCH:
        return None
    share = min(evidence.noise / (abs(evidence.now.loss - evidence.floor) or evidence.noise), 1.0)
    seen = f"The gradients of two batches differ by enough to keep up {share:.0%} of the loss at this learning rate."
    size, rate = evidence.samples, evidence.rate
    advice = f"Try `batch_size={8 * size}` in place of {size}, or let the rate decay to `lr={rate / 8:.1g}`."
    return Cause("batch noise", evidence.home, f"{seen} {result}" if result else seen, advice)


def _precision(evidence: Evidence) -> Cause | None:
    rounding, loss = evidence.rounding, evidence.now.loss
    if rounding is None:
        return None
    if not math.inf > rounding.shift > _ROUNDING_SHARE * abs(loss - evidence.floor):
        return None
    seen = f"One rounding of the weights in {rounding.dtype} changes the loss of {loss:.2g} by {rounding.shift:.2g}."
    advice = {
        "float64": "No type is more precise. Centre large inputs and targets, or take the fit as done.",
        "float32": 'Train in float64: `Trainer(precision="64-true")`.',
    }.get(rounding.dtype, 'Train in float32: `Trainer(precision="32-true")`.')
    return Cause(PRECISION, evidence.home, seen, advice)
