"""The numbers that the policy's decisions rest on, with reasons. Gains are logarithmic, and work is in Adam steps."""

import math
from dataclasses import dataclass

# Watching.
# Losses are read this many steps at a time, so that an accelerator is not kept waiting.
WINDOW = 10
# The gain from doubling a run's length below which it has stalled. A young run cannot spread a probe's cost yet.
STALLED, STALLED_IF_YOUNG, YOUNG_STEPS = 0.1, 0.05, 1000
# A loss without noise is slow below this gain a step, at which it halves in 200 steps.
SLOW_RATE = math.log(2) / 200
# Gradients vanish where one layer's norm is below this share of another's.
VANISHING = 1e-3
# In "monitor" mode, the longest gap between routine probes.
LONGEST_SURVEY_GAP = 1000

# Diagnosing. An eigenvalue below this share of the largest is nil.
FLAT = 1e-5

# Trying and running.
# The checks granted before progress is due. A plateau is left slowly, and then all at once.
PATIENCE = {"flat region": 8, "saddle": 3, "ill-conditioned": 2}
# The first weights may be this much worse than the stalled ones, and still count as no worse.
REWIND_TOLERANCE = 0.03
# The copy of the first weights is let go after this many steps.
LATEST_REWIND = 2000
# Progress is judged over this many checks, so that one poor stretch does not end a phase.
JUDGED_CHECKS = 3
# A smaller gain could be no more than Adam's own jitter coming to rest.
LEAST_GAIN = 0.02
# After this gain the plateau is behind, and patience is no longer needed.
ESCAPE_GAIN = 0.2
MOST_ROLLBACKS = 3
# A remedy that learns as it goes gains in fits and starts, so it is judged over this share of its turn.
JUDGED_SHARE = 0.25
# Its checks thin out: one after this share of the turn's steps, and up to this many times as rarely.
CHECKED_SHARE, RAREST_CHECKS = 1 / 8, 4
# The share of the fit's work that a remedy may use to show that it beats the one that is running.
# Its first try gets more, since nothing is known of it and the fit may be short.
CHALLENGE_SHARE, FIRST_CHALLENGE_SHARE = 0.05, 0.6

# Scouting. The share of the work leaves room below 3% for errors in counting it.
SCOUT_SHARE, FIRST_SCOUT = 0.025, 100
# A switch is worth most early on, so a scout may draw ahead on this many steps, or on this many counted seconds.
SCOUT_HORIZON, SCOUT_SECONDS = 4000, 20.0
# Less credit than this buys no trip, so the loss is not even looked at.
LEAST_TRIP = 20.0
# A scout must at least halve Adam's loss to be followed.
SCOUT_LEAD = math.log(2)
# Adam's rate on a plateau says nothing of its rate once off it. A healthy run gains this over its work so far.
HEALTHY_GAIN = 0.3

# The budget. However short the fit, it may use this much.
LEAST_BUDGET = 2000.0
# The most that a check, and a probe with its first step, are expected to cost.
CHECK_WORK, PROBE_WORK = 2.0, 200.0

# Handing back. Five steps at the full rate can undo a phase, so Adam's step starts small and doubles at each check.
FIRST_SCALE, LEAST_SCALE = 1 / 32, 2.0**-20
# Damage can show late, so checks go on at the full step, further and further apart.
FIRST_INTERVAL, LONGEST_INTERVAL, CLEAN_CHECKS = 30, 640, 7

# Backing off. The wait doubles from the first, and is long enough to keep fruitless work below these shares.
FIRST_WAIT = 50
IDLE_PROBE_SHARE, FAILED_PHASE_SHARE = 0.02, 0.25


@dataclass(frozen=True)
class Regime:
    """What depends on whether batches differ."""

    # −λmin / max|λ| at a saddle. A single batch shows mild negative curvature almost everywhere.
    negativity: float
    # The share of the loss that a step must promise.
    worthwhile: float
    # The diagnosis where it does not.
    idle: str
    # Steps between checks.
    check_interval: int
    # The gain that first confirms a phase.
    first_gain: float
    # A remedy must gain at least this over as much work again as the fit has done.
    least_pace: float
    # A trial up to this cost is always affordable. On a full batch none is wasted, since the loss only falls.
    free_trial: float
    # A scout is followed once Adam would need this many times its work to catch up. On a full batch Adam always slows
    # to a stall in the end, so an early switch risks little.
    scout_speedup: float
    # Adam's steps before it is judged again: time for the ramp, and for as many at the full rate.
    rest: int
    # With noise, a check without a gain may be bad luck, and a larger step raises the loss before it lowers it.
    noisy: bool


NOISY = Regime(0.3, 0.02, "noise-limited", 4, LEAST_GAIN, HEALTHY_GAIN, 0.0, 10.0, 10 * FIRST_INTERVAL, noisy=True)
EXACT = Regime(1e-3, 1e-6, "near a minimum", 2, 0.0, LEAST_GAIN, 1000.0, 4.0, 0, noisy=False)


def regime(exact: bool) -> Regime:
    return EXACT if exact else NOISY
