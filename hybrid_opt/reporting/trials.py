"""Trials as rows of a table."""

from hybrid_opt.policy.events import ArmRecord, TrialRecord, figure

COLUMNS = ["step", "incumbent", "incumbent's score", "challenger", "challenger's score", "work", "winner"]


def challenger_won(trial: TrialRecord) -> bool:
    return trial.winner == trial.arms[1]


def describe(arm: ArmRecord) -> str:
    return arm.method + (f" at lr={figure(arm.lr)}" if arm.lr else f" at {figure(arm.rate)}×" * (arm.rate != 1))


def _outcome(trial: TrialRecord) -> str:
    """One that goes on without the lower score has not won."""
    other = trial.arms[not challenger_won(trial)]
    if trial.winner.score < other.score:
        return describe(trial.winner)
    return f"none; {describe(trial.winner)} {'takes over on a tie' if challenger_won(trial) else 'stays'}"


def trial_rows(trials: list[TrialRecord]) -> list[list[int | str]]:
    """Under `COLUMNS`."""
    rows: list[list[int | str]] = []
    for trial in trials:
        sides = [cell for arm in trial.arms for cell in (describe(arm), f"{arm.score:.4g}")]
        rows.append([trial.step, *sides, " and ".join(f"{arm.work:,.0f}" for arm in trial.arms), _outcome(trial)])
    return rows
