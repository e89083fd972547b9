"""What each kind of step has gained, and what it has cost. Adam has an account too."""

from dataclasses import dataclass, field

ADAM = "adam"


@dataclass
class Account:
    """`rate` is the latest gain for the work of one Adam step."""

    steps: int = 0
    work: float = 0.0
    gain: float = 0.0
    rate: float = 0.0


@dataclass
class Ledger:
    accounts: dict[str, Account] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Account:
        return self.accounts.get(name) or self.accounts.setdefault(name, Account())

    @property
    def steps(self) -> dict[str, int]:
        """Of each remedy that has taken any."""
        return {name: account.steps for name, account in self.accounts.items() if account.steps and name != ADAM}

    @property
    def best_rate(self) -> float:
        """Among the remedies."""
        return max((account.rate for name, account in self.accounts.items() if name != ADAM), default=0.0)

    def forget_rates(self) -> None:
        for name, account in self.accounts.items():
            account.rate *= name == ADAM
