"""The callback's stored state, format 5: the keys that each class has in a checkpoint.

The keys are a released format, and the fields are private. So to rename a field, write `key:field` here. To add or drop
a key, raise `FORMAT` and add a migration. Each method lists the keys of its own state.
"""

from typing import Any

from hybrid_opt.causes.cause import Cause
from hybrid_opt.causes.findings import Findings, Suspicion
from hybrid_opt.engine.readings import Readings
from hybrid_opt.formats import Schema
from hybrid_opt.methods.candidate import Candidate
from hybrid_opt.methods.method import Arm, Terms
from hybrid_opt.methods.registry import METHODS, kind_of
from hybrid_opt.policy.budget import Budget
from hybrid_opt.policy.control import Control
from hybrid_opt.policy.controller import Schedule
from hybrid_opt.policy.events import ArmRecord, Event, TrialRecord
from hybrid_opt.policy.guard import GuardState
from hybrid_opt.policy.handback import Handback
from hybrid_opt.policy.journal import Counts, Journal
from hybrid_opt.policy.monitor import Monitor
from hybrid_opt.policy.progress import Comparison
from hybrid_opt.policy.stalls import Stalls
from hybrid_opt.policy.steering import Intervention, Race, Steering
from hybrid_opt.policy.trial import Entry, Trial
from hybrid_opt.policy.validation_state import Best, ValidationState
from hybrid_opt.policy.witness import Witness
from hybrid_opt.runtime.annealing import Annealing
from hybrid_opt.runtime.batches import Kept, Pool
from hybrid_opt.runtime.clipping import Clipping
from hybrid_opt.runtime.prices import Prices
from hybrid_opt.runtime.runtime import FirstWeights, Problem, RuntimeState
from hybrid_opt.runtime.weights import Snapshot

FORMAT = 5
# Of the scratch work: the trial under way, and kept batches. A release that changes their layout raises this.
SCRATCH_FORMAT = 1

_KEYS: dict[type, str] = {
    Journal: "mode step counts steps events trials gained optimizer winner advice",
    Counts: "adam_steps sigmasvd_steps probes switches rollbacks extra_work",
    Event: "step kind reason details",
    TrialRecord: "step arms winner",
    ArmRecord: "method rate work score lr",
    Stalls: "monitor reason unprobed steps loss baseline_loss measured place saddle next_probe wait next_routine",
    Monitor: """patience buckets width smooth_windows noisy merely_slow gradient_norm gradient_balance
        peak_gradient_norm rate peak_rate first_loss peak_learning_rate rising floor stuck sluggish""",
    Budget: "multiple planned timed unpaid rivalry",
    Schedule: "lost rest dwell due next_choice while_healthy survey_due next_rate",
    Trial: """key step challenger length patience margin opening pace raced start opened real shadow start_losses
        exhausted waiting result earlier_lead""",
    Entry: "weights count work total losses",
    Comparison: "before after error floor",
    Arm: "method terms state rate weights unit rest",
    Terms: "trial patience added tolerance jitters searches requested",
    Steering: "incumbent intervention handback suspended jump race",
    Race: "start pretrained has_leader led",
    Intervention: "step work newton_type loss_before loss_after level level_work paid",
    Handback: "last_check scale interval clean_checks rehearsed",
    GuardState: "good next_check kept_at rollbacks latest witness rise mean steps averaging live overwritten",
    ValidationState: """best control checked passed since next_check worst first cost spent overfits
        objective_moved frozen metric with_callbacks""",
    Best: "weights value first_value witness is_start",
    Witness: "loss first_order",
    Control: "arm start reached value handback stoppers until rates is_beaten",
    Snapshot: "params statistics optimizer buffers",
    RuntimeState: """generator positions layer_buffers exempt objections observed epoch_length grouped accumulation
        retry_at problem prices first clipping annealing""",
    Pool: "group size spare recent older retired",
    Kept: "batch index seed",
    Clipping: "norm value",
    Annealing: "unit shares peaks is_scheduled",
    Problem: "exact residual_passes",
    Prices: "forward update samples surcharge graph_batches probes steps uniform",
    FirstWeights: "weights positions whole",
    Findings: """due suspicions rests unexplained learnt never_moved opening peak rate peak_rate schedule inspected
        doubts tested_rate unheld ruled_out level not_finite""",
    Suspicion: "cause loss until",
    Cause: "name where evidence advice",
    Readings: "losses last_loss gradient_norm gradient_balance first_share logged_norm closed saw_constant",
}


def _state_type(arm: dict[str, Any]) -> type:
    """A kept batch is plain data."""
    return next(iter(kind_of(arm["method"]).schema)) if "method" in arm else object


SCHEMA = Schema(
    _KEYS | Candidate.schema | {kind: keys for method in METHODS for kind, keys in method.schema.items()}, _state_type
)
