"""SigmaSVD with one whitened column a layer: for batches that differ, and for gradients that vanish."""

from hybrid_opt.methods.method import Situation
from hybrid_opt.methods.sigmasvd import SigmaSVD


class Factored(SigmaSVD):
    name = "factored"

    @property
    def full_batch(self) -> bool:
        """A search for the lowest loss would saturate the layers that the loss cannot feel."""
        return False

    def applies(self, situation: Situation) -> bool:
        return (situation.vanishing or not self.runtime.problem.exact) and super().applies(situation)
