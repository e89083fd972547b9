"""The lead that a challenger needs. With a negative one, it also wins a tie."""

from hybrid_opt.methods.method import Arm, Situation
from hybrid_opt.policy.journal import OPTIMIZER
from hybrid_opt.policy.progress import CLEAR_GAIN, LEAST_GAIN
from hybrid_opt.policy.steering import Steering

# The lead that ends a stall where batches differ. Less could be their noise coming to rest.
STALL_LEAD = 0.1
# Over a short stretch a lower rate gains by shedding noise, which the decay will do anyway. The older the run is
# beside the trial, the more so. This is the lead where the two are equally long, and the most that is asked for.
_LOWER_RATE_LEAD, _MOST_LEAD = 0.01, 0.2
# A higher one needs less. But on a plateau, where all rates are level, it must not win by the last digits.
_HIGHER_RATE_LEAD = 0.005


def margin_for(arm: Arm, steering: Steering, situation: Situation, raced: bool, exact: bool, share: float) -> float:
    """A tie goes to whatever can search a plateau, and elsewhere to the user's optimizer.

    `share` is the trial's length over the fit's work so far.
    """
    incumbent, same = steering.incumbent, arm.method == steering.incumbent.method
    if raced and same and arm.rate < incumbent.rate:
        return min(max(_LOWER_RATE_LEAD / share, LEAST_GAIN), _MOST_LEAD)
    if raced and (same or situation.pretrained):
        return LEAST_GAIN if situation.pretrained else _HIGHER_RATE_LEAD
    if raced:
        # The optimizer's far shorter steps shed all of the leader's noise at once, and then gain little.
        return CLEAR_GAIN if arm.method == OPTIMIZER else LEAST_GAIN
    if situation.plateau and arm.terms.searches:
        # A higher rate adds noise at once and finds the way down later, so here a tie is wide.
        return -STALL_LEAD
    if situation.converging:
        return LEAST_GAIN
    if steering.race and not (exact or situation.unlearnt):
        # A win ends the race, whose decay has more to gain than a short trial shows.
        return CLEAR_GAIN
    if situation.plateau and incumbent.terms.searches:
        return STALL_LEAD
    if arm.terms.searches and not (exact or incumbent.terms.jitters):
        # Beside dear steps it warms up and reuses a few batches. As the real run, it gets a fresh one each step.
        return -STALL_LEAD
    if situation.intervening and arm.method == OPTIMIZER:
        # Without noise the least gain counts, so long as it would add up over a doubling of the run.
        return -LEAST_GAIN * (min(share, 1.0) if exact else 1.0)
    if situation.intervening:
        # A change drops what the incumbent has learnt. Between methods on mini-batches, that is little.
        return LEAST_GAIN * (same or exact)
    return (LEAST_GAIN if exact else STALL_LEAD) if situation.stalled else CLEAR_GAIN
