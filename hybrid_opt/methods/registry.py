"""The methods. A new one is a file beside this one, and a line here."""

from hybrid_opt.methods.candidate import PREFIX, Candidate
from hybrid_opt.methods.choice import Choice
from hybrid_opt.methods.factored import Factored
from hybrid_opt.methods.krylov import Krylov
from hybrid_opt.methods.method import Arm, Method, NewtonType, Situation
from hybrid_opt.methods.optimizer import UserOptimizer
from hybrid_opt.methods.residual import GaussNewton
from hybrid_opt.methods.restart import Restart
from hybrid_opt.methods.rotated import Rotated
from hybrid_opt.methods.secant import Secant
from hybrid_opt.methods.sigmasvd import SigmaSVD
from hybrid_opt.runtime.runtime import Runtime

# Among those that apply, the first gets the first trial.
METHODS: tuple[type[Method], ...] = (
    Restart,
    Rotated,
    Factored,
    GaussNewton,
    Secant,
    Krylov,
    UserOptimizer,
)
# Those that take steps in place of the user's optimizer.
NAMES = tuple(kind.name for kind in METHODS if not (kind.opens or kind is UserOptimizer))


class Methods:
    """Those that the user's arguments allow, by name. A named subspace allows only its own steps and the restart."""

    def __init__(self, runtime: Runtime, choice: Choice) -> None:
        self._runtime, self._choice = runtime, choice
        named = (Restart, GaussNewton if choice.needs_squares else SigmaSVD, UserOptimizer)
        made = [kind(runtime, choice) for kind in (METHODS if choice.automatic else named)]
        self._own = {method.name: method for method in made}
        # Those that have failed.
        self.retired: set[str] = set()
        self._trained, self._candidates = list[bool](), list[Candidate]()
        self.optimizer = next(method for method in made if isinstance(method, UserOptimizer))

    @property
    def candidates(self) -> list[Candidate]:
        """They are made anew when other parameters are trained. Lazy ones have no shape to show them yet."""
        optimizers = self._runtime.optimizers
        if not self._choice.candidates or optimizers.has_lazy_params:
            return []
        if (trained := [param.requires_grad for param in optimizers.params]) != self._trained:
            self._trained, self._candidates = trained, []
            for entrant in self._choice.candidates:
                taken = [one.name for one in self._candidates]
                self._candidates.append(Candidate(self._runtime, self._choice, entrant, taken))
        return self._candidates

    @property
    def _by_name(self) -> dict[str, Method]:
        return {one.name: one for one in self.candidates} | self._own

    def __getitem__(self, name: str) -> Method:
        return self._own.get(name) or self._by_name[name]

    def get(self, name: str) -> Method | None:
        return None if name in self.retired else self._by_name.get(name)

    def learning_rate(self, arm: Arm) -> float | None:
        return self[arm.method].learning_rate(arm)

    def applying(self, situation: Situation) -> list[Method]:
        curved = self._runtime.can_replay and self._runtime.second_order
        able = (one for one in self._by_name.values() if curved or not isinstance(one, NewtonType))
        found = [method for method in able if method.name not in self.retired and method.applies(situation)]
        return sorted(found, key=lambda method: not method.is_first_choice(situation))

    def sole(self, situation: Situation) -> Method:
        """The one that takes every step in "always" mode."""
        return self[GaussNewton.name] if self._choice.needs_squares else self.prober(situation)

    def prober(self, situation: Situation) -> SigmaSVD:
        """Whose coarse model is looked at."""
        if not self._choice.automatic:
            return SigmaSVD(self._runtime, self._choice)
        factored = Factored(self._runtime, self._choice)
        return factored if factored.suits(situation) else Krylov(self._runtime, self._choice)


def kind_of(name: str) -> type[Method]:
    """A name that is not listed is a subspace's."""
    return next((kind for kind in METHODS if kind.name == name), Candidate if name.startswith(PREFIX) else SigmaSVD)


def label_of(name: str) -> str:
    return name.removeprefix(PREFIX) if kind_of(name) is Candidate else kind_of(name).label
