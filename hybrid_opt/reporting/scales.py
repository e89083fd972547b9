"""A signed log scale, since eigenvalues have both signs and span many decades."""

import math

SMALLEST_DECADE = -12
SCALE_LIMIT = 20


def signed_log(value: float) -> float:
    """sign(λ)·log₁₀(1 + |λ| / 10⁻¹²), within ±20: 0 is zero, 12 is λ = 1, and −6 is λ = −10⁻⁶."""
    return math.copysign(min(math.log10(1 + abs(value) / 10.0**SMALLEST_DECADE), SCALE_LIMIT), value)
