"""SigmaSVD with one whitened column a layer: for batches that differ, and for gradients that vanish."""

from hybrid_opt.methods.method import Situation
from hybrid_opt.methods.sigmasvd import SigmaSVD


class Factored(SigmaSVD):
    name = "factored"

    @property
    def full_batch(self) -> bool:
        """A search for the lowest loss would saturate the layers that the loss cannot feel."""
        return False

    def suits(self, situation: Situation) -> bool:
        """Krylov vectors would fit a batch's noise, and cannot reach layers whose gradients vanish."""
        return situation.vanishing or not self.runtime.problem.exact

    def applies(self, situation: Situation) -> bool:
        return self.suits(situation) and super().applies(situation)
