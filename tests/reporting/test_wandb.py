import json
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
import wandb
from lightning.pytorch.loggers import WandbLogger

from hybrid_opt import HybridOptimization
from hybrid_opt.command import main
from hybrid_opt.methods.registry import NAMES
from hybrid_opt.reporting import names
from hybrid_opt.reporting.scales import signed_log
from hybrid_opt.reporting.wandb_media import has_key
from tests.training import Regressor, Student, early_trials, fit, lessons, loader, saddle

pytestmark = pytest.mark.integration


@contextmanager
def closing_wandb():
    try:
        yield
    finally:
        wandb.finish()
        wandb.teardown()


def read_back(folder):
    (file,) = Path(folder).glob("wandb/offline-run-*/run-*.wandb")
    command = [sys.executable, "-m", "wandb", "leet", "inspect", "--json", file]
    records = map(json.loads, subprocess.run(command, capture_output=True, check=True, text=True).stdout.splitlines())
    return file.parent, list(records)


def history(records):
    return [record["history"]["item"] for record in records if "history" in record]


@pytest.mark.filterwarnings("error:HybridOptimization")
def test_eigenvalues_and_switches_are_read_back_from_an_offline_run():
    callback = HybridOptimization()
    with closing_wandb():
        fit(saddle(), loader(512), callback, max_steps=60, logger=WandbLogger(offline=True, project="test"))
        told = wandb.run.summary[names.CAUSE], wandb.run.summary[names.VERDICT]
    assert told[0] == callback.causes[0].name
    assert told[1].startswith(f"Likely cause: {callback.causes[0]}")
    folder, records = read_back(".")
    probe, rows = callback.events[0], history(records)
    (row,) = [row for row in rows if row[names.STEP_AXIS] == probe.step and names.EIGENVALUE_MIN in row]
    assert row[names.EIGENVALUE_MIN] == pytest.approx(probe.details["eigenvalue_min"])
    assert row[names.EIGENVALUE_MIN] < 0 < row[names.EIGENVALUE_MAX]
    counts, edges = row[f"{names.SPECTRUM}.values"], row[f"{names.SPECTRUM}.bins"]
    lowest = next(i for i, count in enumerate(counts) if count)
    assert edges[lowest] <= signed_log(row[names.EIGENVALUE_MIN]) < edges[lowest + 1]

    assert sum(names.SIGMASVD_LOSS in row for row in rows) == callback.summary()["sigmasvd_steps"]
    assert rows[-1][names.SWITCHES] == callback.summary()["switches"] == 2
    assert rows[-1][names.SIGMASVD_SECONDS] > 0

    def first_row(name):
        path = [row[key] for row in rows if (key := f"{name}.path") in row][-1]
        table = json.loads((folder / "files" / path).read_text())
        return dict(zip(table["columns"], table["data"][0], strict=True))

    assert first_row(names.CAUSE_TABLE) == vars(callback.causes[0])
    assert first_row(names.LAYER_TABLE)["name"] == "network.0"
    first = first_row(names.SWITCH_TABLE)
    assert (first["step"], first["diagnosis"], first["reason"]) == (
        callback.events[1].step,
        "saddle",
        callback.events[1].reason,
    )
    assert first_row(names.TRIAL_TABLE)["winner"] == callback.trials[0].winner.method
    assert first["outcome"].startswith("paid")


@early_trials()
def test_fast_modes_trials_and_rate_are_read_back_from_an_offline_run():
    callback, logger = HybridOptimization("fast"), WandbLogger(offline=True, project="test")
    with closing_wandb():
        fit(Student(lr=1e-4), lessons(), callback, max_steps=60, logger=logger, log_every_n_steps=10)
        assert "Rotated steps led" in wandb.run.summary[names.VERDICT]
    folder, records = read_back(".")
    rows = history(records)
    assert [row[names.CHALLENGER_SCORE] for row in rows if names.CHALLENGER_SCORE in row] == [
        pytest.approx(trial.arms[1].score) for trial in callback.trials
    ]
    rates = [row[names.LEARNING_RATE] for row in rows if names.LEARNING_RATE in row]
    assert rates[-1] < max(rates) / 10
    (path,) = [row[key] for row in rows if (key := f"{names.TRIAL_TABLE}.path") in row]
    assert json.loads((folder / "files" / path).read_text())["data"][0][-1].startswith("rotated at")


@early_trials()
def test_a_users_trainer_resumes_its_run_on_the_same_axis_and_with_the_earlier_trials():
    def fit_until(epochs, folder, **options):
        callback, logger = HybridOptimization("fast"), WandbLogger(save_dir=folder, id="mine", offline=True)
        Path(folder).mkdir()
        with closing_wandb():
            trainer = fit(
                Student(lr=1e-4),
                lessons(70),
                callback,
                max_epochs=epochs,
                logger=logger,
                log_every_n_steps=10,
                **options,
            )
            trainer.save_checkpoint("last.ckpt")
        return callback, *read_back(folder)

    first, _, before = fit_until(1, "first")
    resumed, folder, after = fit_until(2, "second", ckpt_path="last.ckpt")
    assert {record["run"]["run_id"] for record in before + after if "run" in record} == {"mine"}
    steps = [row[names.STEP_AXIS] for row in history(before) + history(after)]
    assert (steps, steps[-1]) == (sorted(steps), 139)
    (path,) = [row[key] for row in history(after) if (key := f"{names.TRIAL_TABLE}.path") in row]
    assert (
        len(json.loads((folder / "files" / path).read_text())["data"]) == len(resumed.trials) >= len(first.trials) > 0
    )


class Accumulating(Regressor):
    automatic_optimization, logs = False, True

    def training_step(self, batch, batch_idx):
        self.manual_backward(super().training_step(batch, batch_idx))
        if batch_idx % 4 == 3:
            self.optimizers().step()
            self.optimizers().zero_grad()


def test_a_prefix_is_honoured_and_the_axis_never_runs_backwards():
    with closing_wandb():
        logger = WandbLogger(offline=True, project="test", prefix="mine")
        fit(Accumulating(), loader(), HybridOptimization("monitor"), max_steps=30, logger=logger, log_every_n_steps=5)
        assert f"mine-{names.VERDICT}" in dict(wandb.run.summary)
    _, records = read_back(".")
    steps = [row[names.STEP_AXIS] for row in history(records)]
    assert steps == sorted(steps)
    assert [row[names.STEP_AXIS] for row in history(records) if f"mine-{names.LOSS}" in row][-1] == 119
    defined = {record["metric"].get("name") for record in records if "metric" in record}
    assert f"mine-{names.LOSS}" in defined
    assert names.LOSS not in defined


@pytest.mark.parametrize("host", [None, "https://wandb.invalid"])
def test_the_key_that_wandb_login_saves_is_found(host, monkeypatch):
    from wandb.sdk.lib.wbauth import write_netrc_auth

    if host:
        monkeypatch.setenv("WANDB_BASE_URL", host)
    wandb.teardown()
    with closing_wandb():
        assert not has_key()
        write_netrc_auth(host=host or wandb.Settings().base_url, api_key="a" * 40)
        Path("no-netrc").chmod(0o644)
        assert has_key()


def test_a_key_in_the_environment_is_found(monkeypatch):
    monkeypatch.setenv("WANDB_API_KEY", "a" * 40)
    with closing_wandb():
        assert has_key()


def test_the_dashboard_shows_every_metric(capsys):
    assert main(["dashboard", "--dry-run", "--project", "mine"]) == 0
    text = capsys.readouterr().out
    assert json.loads(text)["project"] == "mine"
    metrics = {value.format(remedy=remedy) for name, value in vars(names).items() if name.isupper() for remedy in NAMES}
    assert [metric for metric in metrics if f'{metric}"' not in text] == []
    assert main(["dashboard", "--dry-run", "--prefix", "mine"]) == 0
    assert '"hybrid' not in capsys.readouterr().out.replace('"hybrid-opt"', "")


@pytest.mark.parametrize(("arguments", "message"), [([], "--entity"), (["--entity", "me"], "wandb login")])
def test_saving_the_dashboard_says_what_it_lacks(arguments, message, capsys):
    assert main(["dashboard", *arguments]) == 2
    assert message in capsys.readouterr().err


def test_the_panels_step_axis_is_logged_beside_a_synced_tensorboard():
    with closing_wandb():
        logger = WandbLogger(offline=True, project="test")
        # Set once the run has begun, since W&B itself would want TensorBoard to be installed.
        logger._wandb_init["sync_tensorboard"] = bool(logger.experiment)
        fit(Regressor(), loader(), HybridOptimization("always"), max_steps=3, logger=logger)
    assert [row[names.STEP_AXIS] for row in history(read_back(".")[1]) if names.LOSS in row] == [0, 1, 2]


def test_a_plain_loop_logs_to_the_users_run_without_moving_its_step():
    from tests.hosts.test_loop import Stalling

    class Logging(Stalling):
        def after_step(self):
            if self.step % 10 == 0:
                run.log({"own": self.step}, step=self.step // 10)

    with closing_wandb():
        task = Logging().run(300, "auto", stop=100, wandb_run=(run := wandb.init(project="test")))
    rows = history(read_back(".")[1])
    assert [row["own"] for row in rows if "own" in row] == list(range(10, 101, 10))
    steps = {row[names.STEP_AXIS] for row in rows if names.SIGMASVD_LOSS in row and row[names.PHASE]}
    assert len(steps) == task.hybrid.summary()["sigmasvd_steps"] > 0
    assert any(f"{names.SPECTRUM}.bins" in row for row in rows)


def test_report_to_wandb_shows_the_metrics_of_a_joined_trainer():
    from tests.hosts.test_transformers import trained

    with closing_wandb():
        trained("monitor", report_to="wandb", max_steps=20, logging_steps=10)
    logged = {name for row in history(read_back(".")[1]) for name in row}
    assert {"train/loss", f"train/{names.LOSS}", f"{names.SPECTRUM}.bins"} <= logged
