"""How values are shown: a signed log scale for eigenvalues, and a shade for each method."""

import math

SMALLEST_DECADE = -12
SCALE_LIMIT = 20
# From Tol's light palette, which readers with colour blindness can tell apart.
_SHADES = {"factored": "#ee8866", "krylov": "#ffaabb", "residual": "#44bb99", "secant": "#99ddff", "rotated": "#eedd88"}


def signed_log(value: float) -> float:
    """sign(λ)·log₁₀(1 + |λ| / 10⁻¹²), within ±20: 0 is zero, 12 is λ = 1, and −6 is λ = −10⁻⁶."""
    return math.copysign(min(math.log10(1 + abs(value) / 10.0**SMALLEST_DECADE), SCALE_LIMIT), value)


def shade_of(method: str) -> str:
    return _SHADES.get(method, "#c9c9c9")
