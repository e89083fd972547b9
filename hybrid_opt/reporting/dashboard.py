"""`hybrid-opt dashboard`: a W&B workspace for the callback's metrics."""

import os
from typing import Any

import wandb_workspaces.reports.v2 as panels
import wandb_workspaces.workspaces as workspaces

from hybrid_opt.methods.registry import NAMES
from hybrid_opt.reporting import names
from hybrid_opt.reporting.wandb_media import has_key


def workspace(entity: str, project: str, prefix: str) -> workspaces.Workspace:
    def line(title: str, *metrics: str, log: bool = False, x: str = names.STEP_AXIS) -> panels.LinePlot:
        return panels.LinePlot(title=title, x=x, y=[names.prefixed(name, prefix) for name in metrics], log_y=log)

    def table(name: str) -> panels.WeavePanelSummaryTable:
        return panels.WeavePanelSummaryTable(table_name=names.prefixed(name, prefix))

    sections: dict[str, list[Any]] = {
        "What is wrong, and what to do": [table(names.CAUSE_TABLE), table(names.LAYER_TABLE)],
        "Did it pay?": [
            line("Loss, with Newton-type steps marked", names.LOSS, names.SIGMASVD_LOSS, log=True),
            line("Loss against time", names.LOSS, log=True, x="_runtime"),
            line("Seconds in Newton-type steps and in the rest", names.ADAM_SECONDS, names.SIGMASVD_SECONDS),
        ],
        "Why did it switch?": [
            table(names.SWITCH_TABLE),
            line("Newton-type steps (1) and the scale of the optimizer's", names.PHASE, names.ADAM_SCALE),
            table(names.TRIAL_TABLE),
            line("Scores in each trial", names.INCUMBENT_SCORE, names.CHALLENGER_SCORE),
            line("Learning rate in fast mode", names.LEARNING_RATE, log=True),
            line("Steps by method", *(names.REMEDY_STEPS.format(remedy=name) for name in NAMES)),
            line("Trials, switches and rollbacks", names.TRIALS, names.SWITCHES, names.ROLLBACKS),
            line("Gradient norm", names.GRADIENT_NORM, log=True),
        ],
        "Curvature": [
            line("Spectrum: sign(λ)·log10(1 + |λ| / 1e-12)", names.SPECTRUM),
            line("Smallest and largest eigenvalue", names.EIGENVALUE_MIN, names.EIGENVALUE_MAX),
            line("Share of negative eigenvalues", names.NEGATIVE_SHARE),
            line("Decrement and step", names.DECREMENT, names.STEP_SIZE, names.STEP_NORM, log=True),
        ],
    }
    return workspaces.Workspace(
        entity=entity,
        project=project,
        name="Hybrid optimization",
        settings=workspaces.WorkspaceSettings(x_axis=names.STEP_AXIS),
        runset_settings=workspaces.RunsetSettings(
            pinned_columns=[f"summary:{names.prefixed(name, prefix)}" for name in (names.CAUSE, names.VERDICT)]
        ),
        sections=[workspaces.Section(name=name, panels=parts, is_open=True) for name, parts in sections.items()],
    )


def dashboard(entity: str | None, project: str, dry_run: bool, prefix: str = "") -> str:
    """The specification, or the address of the saved workspace."""
    entity = entity or os.environ.get("WANDB_ENTITY")
    if dry_run:
        # What save() sends. The library has no public way to get it.
        return workspace(entity or "your-entity", project, prefix)._to_model().model_dump_json(indent=2, by_alias=True)
    if not entity:
        raise ValueError("Name your W&B user or team with --entity, or see the workspace offline with --dry-run.")
    if not has_key():
        raise ValueError("Saving a workspace needs a W&B key. Run `wandb login`, or see it offline with --dry-run.")
    try:
        return workspace(entity, project, prefix).save().url
    except Exception as error:
        raise OSError(f"W&B did not save the workspace to {entity}/{project} ({error}). Check both names.") from error
