"""Whose turn it is within a phase. Time goes to the remedy with the best pace, and a small share to its rivals."""

from dataclasses import dataclass, field

from hybrid_opt.policy.constants import CHALLENGE_SHARE, ESCAPE_GAIN
from hybrid_opt.policy.ledger import Ledger
from hybrid_opt.remedies.protocol import Terms


@dataclass
class Rota:
    """`offers` holds the remedies that apply, the likeliest to pay first."""

    offers: dict[str, Terms] = field(default_factory=dict)
    # The rate at the end of each one's last turn, times the fit's work then. Rates fall with time, and paces compare.
    paces: dict[str, float] = field(default_factory=dict)
    # For those that stopped paying, the phase's gain at the time.
    spent: dict[str, float] = field(default_factory=dict)

    def record(self, remedy: str, pace: float, pays: bool, gain: float) -> None:
        if pays:
            self.paces[remedy] = pace
            self.spent.pop(remedy, None)
        else:
            self.paces.pop(remedy, None)
            self.spent[remedy] = gain

    def choose(self, ledger: Ledger, work: float, gain: float, free_trial: float, first_share: float) -> str | None:
        """`work` is the fit's and `gain` the phase's. A spent remedy may pay again once the loss has fallen."""
        ready = [name for name in self.offers if name not in self.spent or gain > self.spent[name] + ESCAPE_GAIN]
        if not self.paces:
            allowance = max(free_trial, CHALLENGE_SHARE * work)
            return next((name for name in ready if self.offers[name].trial <= allowance), None)
        rivals = (name for name in ready if _may_challenge(self.offers[name], ledger[name].work, work, first_share))
        return next(rivals, max(self.paces, key=self.paces.__getitem__))


def _may_challenge(terms: Terms, spent: float, work: float, first_share: float) -> bool:
    """A remedy with no trial has no bound on what a challenge would cost."""
    share = CHALLENGE_SHARE if spent else first_share
    return terms.trial > 0 and spent + max(terms.trial, terms.learning) <= share * work
