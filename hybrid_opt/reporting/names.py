"""The names of logged metrics. They are public: a released name never changes."""

LOSS = "hybrid/loss"
GRADIENT_NORM = "hybrid/grad_norm"
PHASE = "hybrid/phase"
SWITCHES = "hybrid/switches"
ROLLBACKS = "hybrid/rollbacks"
ADAM_SCALE = "hybrid/adam_scale"
LEARNING_RATE = "hybrid/learning_rate"
STEP_SIZE = "hybrid/step_size"
STEP_NORM = "hybrid/step_norm"
TRIALS = "hybrid_trials/count"
INCUMBENT_SCORE = "hybrid_trials/incumbent_score"
CHALLENGER_SCORE = "hybrid_trials/challenger_score"
# One for each method, from its first step on.
REMEDY_STEPS = "hybrid_steps/{remedy}"

EIGENVALUE_MIN = "hybrid_curvature/eigenvalue_min"
EIGENVALUE_MAX = "hybrid_curvature/eigenvalue_max"
NEGATIVE_SHARE = "hybrid_curvature/negative_share"
DECREMENT = "hybrid_curvature/decrement"

# W&B only.
SIGMASVD_LOSS = "hybrid/loss_sigmasvd"
SWITCH_TABLE = "hybrid/switch_table"
TRIAL_TABLE = "hybrid/trial_table"
CAUSE = "hybrid/cause"
CAUSE_TABLE = "hybrid/cause_table"
LAYER_TABLE = "hybrid/layer_table"
VERDICT = "hybrid/verdict"
SPECTRUM = "hybrid_curvature/spectrum"
ADAM_SECONDS = "hybrid_time/adam_seconds"
SIGMASVD_SECONDS = "hybrid_time/sigmasvd_seconds"

# The step axis of Lightning's WandbLogger.
STEP_AXIS = "trainer/global_step"


def prefixed(name: str, prefix: str) -> str:
    """As a WandbLogger with this `prefix` logs it."""
    return f"{prefix}-{name}" if prefix and name != STEP_AXIS else name
