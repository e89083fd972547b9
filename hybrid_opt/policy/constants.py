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
# What has been learnt is the gain over a model that ignores its inputs. Below the first figure a stall is a plateau,
# and above the second it is a floor. In between it could be either. Above the third, only precision is left to gain.
NOTHING_LEARNT, MUCH_LEARNT, ALL_LEARNT = 0.3, 2.0, 4.0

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
# A halving. From a place that may be a floor, less could be no more than a better fit to the same data.
CLEAR_GAIN = math.log(2)
MOST_ROLLBACKS = 3
# In a long turn, checks thin out: one after this share of its steps, and up to this many times as rarely.
CHECKED_SHARE, RAREST_CHECKS = 1 / 8, 4
# The share of the fit's work that a remedy may use to show that it beats the one that is running.
CHALLENGE_SHARE = 0.05

# Stints: a remedy stands in for Adam. A plateau gives no sign of its end, so it may run blind for this share of the
# planned steps. If the plan is unknown, or nothing has been learnt, the second figure stands in for the plan.
BLIND_SHARE, BLIND_HORIZON = 0.045, 20_000
# A blind step counts as at least this much work, and fewer steps than the second figure would show nothing.
LEAST_BLIND_COST, SHORTEST_STINT = 0.25, 200
# The rate starts at this share of the one that should suit, and doubles at each window that shows no harm.
FIRST_FACTOR = 1 / 8
# On a plateau that lasts, these shares are tried in turn, each for this many steps or for half of the stint so far.
SWEEP, DWELL = (1.0, 1 / 3, 3.0), 600
# A rise of the loss by the first figure halves the rate, and one by the second undoes the steps too.
STRAIN, DAMAGE = 0.05, math.log(2)
# So does a rise that outlasts this many windows.
LONGEST_STRAIN = 5
# After each span, a rate that was cut may grow by this factor.
RECOVERY = math.sqrt(2)
# On a floor, the rate halves for good when this share of the stint has passed without a new best.
STALE_SHARE = 0.2
# Progress is judged over spans of this many steps, or this share of the stint.
SHORTEST_SPAN, SPAN_SHARE = 30, 0.1
# A stint without a gain spends its last steps at this share of the rate, to shed the noise that it added.
COOLING_STEPS, COOL_FACTOR = 60, 1 / 16
# Fresh from a plateau, a stint gains about this much over as much work again as the fit has done.
STINT_PACE = 0.8

# Validation. Extra ones take about this share of a remedy's work.
VALIDATION_SHARE = 0.05
# As shares of the metric: a rise below the first is noise, and one above the second is not.
LEAST_NOISE, CLEARLY_WORSE = 0.01, 0.05
# The metric may stay worse for this share of the fit's steps, and at least for the second figure.
EXCURSION_SHARE, SHORTEST_EXCURSION = 0.1, 20
# Nor may it stay worse while the training loss falls a hundredfold.
IDLE_FIT = math.log(100)
# A remedy that overfits keeps its best weights if they took this share off the metric: in a few steps, or in more.
QUICK_WIN, SLOW_WIN, QUICK_STEPS = 0.9, 0.5, 40
# After overfitting, remedies wait for this multiple of the steps so far.
OVERFITTING_WAIT = 3.0

# Causes. A run is first examined at about this step, and the same trouble again after this multiple of its steps.
FIRST_EXAMINATION, EXAMINATION_SPACING = 50, 4
# A slow run that has gained something waits for this step, by which an examination is a small share of its work.
LATE_EXAMINATION = 800
# A layer is at fault if this share of its units is dead or saturated. Healthy training can idle most of them, so the
# second figure is for saturation at the first weights alone.
IDLE_SHARE, SATURATED_AT_FIRST = 0.9, 0.5
# Torch's own start shrinks the signal about this much in five ReLU layers, which Adam makes up for.
FAINT_SIGNAL = 100.0
# Early in a healthy run, the loss falls for about the first multiple of the optimizer's step. The second is too many.
USUAL_LINE, LONG_LINE = 32.0, 1024.0
# The shares of the loss that noise or rounding must account for, and of the step that rounding must swallow.
NOISE_SHARE, ROUNDING_SHARE, LOST_SHARE = 0.25, 0.1, 0.5
# Below this many samples a larger batch costs next to nothing, so a smaller share of noise is worth telling.
SMALL_BATCH, SMALL_BATCH_NOISE_SHARE = 16, 0.1

# The brake. The clock overrules the count where they differ by this factor, over at least this many seconds.
BRAKE_RATIO, BRAKE_SECONDS = 3.0, 2.0

# Scouting. The share of the work leaves room below 3% for errors in counting it.
SCOUT_SHARE, FIRST_SCOUT = 0.025, 100
# A switch is worth most early on, so a scout may draw ahead on this many steps, or on this many counted seconds.
SCOUT_HORIZON, SCOUT_SECONDS = 4000, 20.0
# Less credit than this buys no trip, so the loss is not even looked at.
LEAST_TRIP = 20.0
# Where the first rate of a stint finds no way off a plateau, a scout gets this many of its remedy's spans, once.
GRANTED_SPANS = 2.0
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
# Each new step size is rehearsed first: it must not raise the loss by more than this.
SAFE_RISE = 0.1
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
    # The share of the work for a rival's first turn. Where batches differ, a bad turn would show in the user's curves.
    first_challenge: float
    # A trial up to this cost is always affordable. On a full batch none is wasted, since the loss only falls.
    free_trial: float
    # A scout is followed once Adam would need this many times its work to catch up. On a full batch Adam always slows
    # to a stall in the end, so an early switch risks little.
    scout_speedup: float
    # Adam's steps before it is judged again: time for the ramp, and for as many at the full rate.
    rest: int
    # A remedy that learns gains in fits and starts, so it is judged over this share of its turn. Noise adds lucky lows.
    judged_share: float
    # With noise, a check without a gain may be bad luck, and a larger step raises the loss before it lowers it.
    noisy: bool


NOISY = Regime(
    negativity=0.3,
    worthwhile=0.02,
    idle="noise-limited",
    check_interval=4,
    first_gain=LEAST_GAIN,
    least_pace=HEALTHY_GAIN,
    first_challenge=CHALLENGE_SHARE,
    free_trial=0.0,
    scout_speedup=10.0,
    rest=10 * FIRST_INTERVAL,
    judged_share=0.5,
    noisy=True,
)
EXACT = Regime(
    negativity=1e-3,
    worthwhile=1e-6,
    idle="near a minimum",
    check_interval=2,
    first_gain=0.0,
    least_pace=LEAST_GAIN,
    first_challenge=0.6,
    free_trial=1000.0,
    scout_speedup=4.0,
    rest=0,
    judged_share=0.25,
    noisy=False,
)


def regime(exact: bool) -> Regime:
    return EXACT if exact else NOISY
