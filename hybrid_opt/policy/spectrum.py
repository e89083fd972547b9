"""What kind of place a probe found.

A negative reduced eigenvalue proves negative curvature on that batch. A positive reduced spectrum proves nothing about
the directions outside the subspace, so "near a minimum" and "noise-limited" say only that the probe saw no way down.
"""

import math
from dataclasses import dataclass

from hybrid_opt.policy.progress import LEAST_GAIN, MUCH_LEARNT, NOTHING_LEARNT, gain

# Places where the curvature holds training up.
SADDLES = ("flat region", "saddle")
CURVED = (*SADDLES, "ill-conditioned")
# An eigenvalue below this share of the largest is nil.
_FLAT = 1e-5
# −λmin / max|λ| at a saddle. A single batch shows mild negative curvature almost everywhere, and a full one does not.
_SADDLE, _EXACT_SADDLE = 0.3, 1e-3
# Without noise, any promise above rounding counts.
_EXACT_PROMISE = 1e-6


@dataclass(frozen=True)
class Finding:
    """One probe.

    `negativity` is −λmin / max|λ| in the scaling that the step uses, so that it sees layers with little curvature.
    `exact` says that every batch gives the same loss, and `layered` that each column is one layer's best direction.
    `held_out_gain` is what the step gains on other batches, less two standard errors, where that was measured.
    `baseline_loss` is the loss if the model ignored its inputs, and `floor` the loss's constant part.
    """

    loss: float
    eigenvalues: list[float]
    negativity: float
    decrement: float
    exact: bool
    layered: bool
    subspace: str
    held_out_gain: float | None = None
    baseline_loss: float | None = None
    floor: float = 0.0

    @property
    def learnt(self) -> float:
        return math.inf if self.baseline_loss is None else gain(self.baseline_loss, self.loss, self.floor)

    @property
    def promise(self) -> float:
        """The share of the loss that a Newton step should remove. One batch's decrement also counts its noise."""
        if self.held_out_gain is not None:
            return max(self.held_out_gain, 0.0)
        return self.decrement**2 / 2 / abs(self.loss - self.floor) if self.loss != self.floor else 0.0

    @property
    def flat_share(self) -> float:
        largest = max(map(abs, self.eigenvalues))
        return sum(abs(value) <= _FLAT * largest for value in self.eigenvalues) / len(self.eigenvalues)


def spectrum_figures(eigenvalues: list[float]) -> dict[str, float]:
    share = sum(value < 0 for value in eigenvalues) / len(eigenvalues)
    return {"eigenvalue_min": min(eigenvalues), "eigenvalue_max": max(eigenvalues), "negative_share": share}


def classify(finding: Finding, stalled: bool = False) -> tuple[str, str]:
    """The kind of place, and the evidence for it in words."""
    values, exact = finding.eigenvalues, finding.exact
    span = f"the {len(values)} reduced eigenvalues run from {min(values):.2g} to {max(values):.2g}"
    promise = f"a Newton step promises {min(finding.promise, 1.0):.2%} of the loss"
    if finding.loss == finding.floor and min(values) >= 0:
        return "near a minimum", f"the loss can fall no further, and {span}"
    if finding.flat_share >= (0.25 if finding.layered else 1.0):
        return "flat region", f"{span}, and {finding.flat_share:.0%} of them are nil beside the largest"
    if finding.negativity > (_EXACT_SADDLE if exact else _SADDLE):
        return "saddle", f"{span}, and {sum(value < 0 for value in values)} of them bend down"
    # Where nothing has been learnt, one batch's promise is mostly its noise.
    if finding.promise > (_EXACT_PROMISE if exact else LEAST_GAIN) and finding.learnt >= NOTHING_LEARNT:
        return "ill-conditioned", f"{span}, and {promise}"
    if finding.learnt < (MUCH_LEARNT if stalled else NOTHING_LEARNT):
        return (
            "plateau",
            f"{span}, and a model that ignored its inputs would have a loss of {finding.baseline_loss:.4g}",
        )
    if exact:
        return "near a minimum", f"{span}, and {promise}"
    return "noise-limited", f"{span}, and beyond its batch's noise {promise}"
