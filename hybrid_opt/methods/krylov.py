"""SigmaSVD among Lanczos vectors, for a full batch. They see the whole Hessian, and so the way off a saddle."""

from hybrid_opt.methods.method import Situation
from hybrid_opt.methods.sigmasvd import SigmaSVD


class Krylov(SigmaSVD):
    name = "krylov"

    def applies(self, situation: Situation) -> bool:
        """Whatever the probe found: its search reaches far beyond where the spectrum holds."""
        return self.runtime.problem.exact and situation.stalled

    def is_first_choice(self, situation: Situation) -> bool:
        """Where the loss sums squares, the span of their gradients is the better subspace."""
        return situation.stationary or (situation.saddle and self.runtime.problem.residual_passes is None)
