import itertools
import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import wandb
import yaml

from hybrid_opt import HybridOptimization
from hybrid_opt.command import main
from hybrid_opt.command.configs import SHIPPED, read_config
from hybrid_opt.command.train import wandb_mode
from hybrid_opt.reporting.record import read_runs
from hybrid_opt.tasks.classifier import Classifier
from tests import zoo
from tests.training import StopAfterNewtonSteps, early_trials

pytestmark = pytest.mark.integration
ROOT = Path(__file__).parents[2]
SHORT = [
    "--wandb=false",
    "--trainer.enable_progress_bar=false",
    "--trainer.max_epochs=1",
    "--trainer.limit_train_batches=3",
]


def table_file():
    x, y = zoo.regression(200)
    rows = [
        ";".join([*(f"{v:.4f}".replace(".", ",") for v in row), "up" if z[1] > 0 else "down"])
        for row, z in zip(x, y, strict=True)
    ]
    Path("table.csv").write_text("\n".join(rows), "utf-16")
    return "table.csv"


@pytest.mark.parametrize(
    "name",
    [
        "mlp",
        "pinn",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("autoencoder", "small_autoencoder", "transformer")),
    ],
)
def test_each_recipe_fits_validates_tests_and_resumes(name):
    assert main(["fit", "--config", name, *SHORT]) == 0
    folder = Path("runs") / name / "version_0"
    assert read_runs(folder)[0].rows["validation"]
    for version, stage in enumerate(("validate", "test"), 1):
        assert main([stage, f"--config={name}", f"--ckpt_path={folder}/checkpoints/best.ckpt", *SHORT]) == 0
        assert "/loss" in (folder.parent / f"version_{version}/metrics.csv").read_text()
    again = [
        "--config",
        f"{folder}/config.yaml",
        f"--ckpt_path={folder}/checkpoints/last.ckpt",
        "--trainer.max_epochs=2",
    ]
    assert main(["fit", *again]) == 0
    assert read_runs(Path("runs/config"))[0].rows["validation"][-1]["step"] == 6


def test_the_fast_config_races_and_its_trials_reach_the_report():
    with early_trials():
        assert main(["fit", "--config=fast", *SHORT[:2], "--trainer.max_epochs=3", "--model.hidden=[16]"]) == 0
    (run,) = read_runs(Path("runs/fast"))
    assert (run.mode, run.trials[0].step) == ("fast", 10)
    assert main(["report", "runs/fast", "--output", "fast.html"]) == 0
    assert "led from the start" in Path("fast.html").read_text("utf-8").partition("<body")[2][:5000]


def test_wandb_is_on_by_default_and_a_resumed_fit_resumes_its_run():
    for more in ([], ["--ckpt_path=runs/pinn/version_0/checkpoints/last.ckpt", "--trainer.max_epochs=2"]):
        try:
            assert main(["fit", "--config=pinn", *SHORT[1:], *more]) == 0
        finally:
            wandb.finish()
    assert len({path.name for path in Path("runs/wandb").glob("offline-run-*/run-*.wandb")}) == 1


@pytest.mark.parametrize(
    ("setting", "key", "mode"),
    [(None, False, "offline"), (None, True, None), ("online", False, "online"), ("disabled", True, "disabled")],
)
def test_wandb_mode_decides_and_otherwise_the_key(setting, key, mode, monkeypatch):
    monkeypatch.setenv("WANDB_MODE", setting) if setting else monkeypatch.delenv("WANDB_MODE")
    monkeypatch.setenv("WANDB_API_KEY", "a" * 40 * key)
    assert wandb_mode() == mode


def test_the_classifier_takes_its_shape_from_a_users_file(caplog):
    caplog.set_level("INFO", "lightning.pytorch.utilities.rank_zero")
    options = ["--data.file", table_file(), "--model.hidden=[8]", "--model.lr=0.1", "--trainer.max_epochs=10"]
    assert main(["fit", "--config", "mlp", *SHORT, *options]) == 0
    assert "Data: table.csv: 162 to train" in caplog.text
    model = Classifier.load_from_checkpoint("runs/mlp/version_0/checkpoints/last.ckpt")
    assert (model.network[0].in_features, model.network[-1].out_features) == (6, 2)
    assert read_runs(Path("runs"))[0].rows["validation"][-1]["metrics"]["val/accuracy"] > 0.85


@pytest.mark.slow
def test_the_sweeps_parameters_are_real_flags(capsys):
    sweep = read_config(SHIPPED / "sweep.yaml")
    fixed = [word for word in sweep["command"] if not word.startswith("$")]
    parameters = {name: part["values"][:2] for name, part in sweep["parameters"].items()}
    for values in itertools.product(*parameters.values()):
        with pytest.raises(SystemExit, match="0"):
            main(
                [
                    *fixed,
                    *(f"--{name}={value}" for name, value in zip(parameters, values, strict=True)),
                    "--print_config",
                ]
            )
        config = yaml.safe_load(capsys.readouterr().out)
        assert (config["method"], config["model"]["init_args"]["lr"], config["seed_everything"]) == values


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit", "--config autoencoder"),
        ("fit --config autoencodr", "small_autoencoder"),
        ("fit --config mlp --model.lrr 3", "lrr"),
        ("fit --config mlp --config typo.yaml", "max_epoch"),
        ("fit --config broken.yaml", "broken.yaml is not valid YAML"),
        ("fit --config mlp --hybrid.rank 0", "rank must be"),
        ("fit --config mlp --model.lr -1", "lr must be positive"),
        ("fit --config fast --config empty.yaml", "activation must be one of"),
        ("fit --config mlp --data.folder nowhere", "train-images-idx3-ubyte.gz in nowhere"),
        ("fit --config mlp --data.file nothing.csv", "no file at nothing.csv"),
        ("test --config mlp --ckpt_path nothing.ckpt", "no checkpoint at nothing.ckpt"),
        ("test --config mlp --ckpt_path typo.yaml", "typo.yaml is not a checkpoint"),
        ("report nowhere", "no run record at nowhere"),
        ("report . -o typo.yaml", "must end in .html"),
        ("reproduce --config typo.yaml", "typo.yaml"),
    ],
)
def test_mistakes_get_a_short_message(arguments, message, capsys):
    Path("typo.yaml").write_text("trainer:\n  max_epoch: 3\n")
    Path("empty.yaml").write_text("model:\n  init_args:\n    activation:\n")
    Path("broken.yaml").write_text("trainer: [")
    assert main(arguments.split()) == 2
    error = capsys.readouterr().err
    assert message in error
    assert len(error.splitlines()) < 12
    assert wandb.run is None


def test_help_imports_nothing_heavy_and_a_missing_extra_is_named():
    script = """
import contextlib, sys
from hybrid_opt.command import main
with contextlib.suppress(SystemExit):
    main(["--help"])
assert "torch" not in sys.modules
sys.modules["jsonargparse"] = None
sys.exit(main(["fit", "--config", "mlp"]))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "[recipes]" in done.stderr


@pytest.mark.parametrize("task", ["pinn", "transformer"])
def test_the_demo_writes_its_results(task, capsys):
    assert main(["demo", "--seconds", "0.1", "--task", task]) == 0
    assert re.search(r"Adam +\d[\d.]*\n +Hybrid +\d", capsys.readouterr().out)
    assert {"demo.png", "report.html"} <= {path.name for path in Path("runs/demo/version_0").iterdir()}


@pytest.mark.slow
def test_the_demo_shows_both_modes_by_default(capsys):
    assert main(["demo", "--seconds", "0.1"]) == 0
    assert re.findall(r"Adam +\d[\d.]*\n +(\D+?) +\d", capsys.readouterr().out) == ["Hybrid", "Fast mode"]
    assert [("Fast mode" in page.read_text("utf-8")) for page in sorted(Path("runs").rglob("report.html"))] == [
        True,
        False,
    ]


@pytest.mark.parametrize("path", sorted((SHIPPED / "paper").glob("*.yaml")), ids=lambda path: path.stem)
@pytest.mark.filterwarnings("ignore:.*unbounded below")
def test_each_experiment_runs_at_a_small_size(path, monkeypatch):
    from hybrid_opt.command import reproduce

    if path.stem != "escape_rate":
        monkeypatch.setattr(reproduce, "draw", lambda *args: None)
    config = read_config(path)
    rows = 30 if config.get("rows", 1) < config.get("features", 0) else 200
    Path("small.yaml").write_text(json.dumps(config | {"rows": rows, "features": 60, "seeds": 1, "iterations": 4}))
    assert main(["reproduce", "--config", "small.yaml"]) == 0
    result = json.loads(Path("runs/paper/small.json").read_text())
    assert re.search("stand-in|synthetic|scaled down", result["data"])
    ends = [(trace[0][2], trace[-1][2]) for methods in result["panels"].values() for (trace,) in methods.values()]
    assert any(last < first for first, last in ends)
    assert Path("runs/paper/small.png").exists() == (path.stem == "escape_rate")


def test_an_experiment_takes_a_users_file(capsys):
    assert main(["reproduce", "--config", "svm_w8t", "--data", table_file(), "--seconds", "0.01"]) == 0
    assert "Data: table.csv, 200 × 6" in capsys.readouterr().out


def brief(newton_steps, *overrides):
    """The callback, ending the fit once a test has what it needs."""

    class Brief(HybridOptimization):
        def __init__(self, **arguments):
            super().__init__(*overrides, **arguments)

        def on_train_batch_end(self, trainer, *args):
            super().on_train_batch_end(trainer, *args)
            StopAfterNewtonSteps(newton_steps).on_train_batch_end(trainer)

    return Brief


BRIEF = {"autoencoder": brief(20), "mlp": brief(14), "pina_poisson": brief(12, "always", "residual")}


@pytest.mark.parametrize(
    ("name", "holds"),
    [
        ("autoencoder", lambda run: run["trainer"].callback_metrics["test/loss"] < 40),
        ("mlp", lambda run: run["trainer"].callback_metrics["test/accuracy"] > 0.7),
        ("fast", lambda run: run["trainer"].callback_metrics["test/accuracy"] > 0.9),
        ("pinn", lambda run: run["trainer"].callback_metrics["test/loss"] < 1e-6),
        ("pina_poisson", lambda run: (run["solver"](run["grid"]).tensor - run["truth"]).abs().max() < 1e-2),
        ("loop", lambda run: run["validate"](run["model"]) < 0.5),
        ("transformers_trainer", lambda run: run["trainer"].evaluate()["eval_loss"] < 3),
        ("manual_sigmasvd", lambda run: run["trainer"].callback_metrics["loss"] < 1e-7),
        ("logistic_regression", lambda run: run["problem"]() < 0.3),
    ],
)
@pytest.mark.slow
def test_the_recipe_scripts(name, holds, monkeypatch):
    if name == "pina_poisson":
        pytest.importorskip("pina")
    monkeypatch.setattr("hybrid_opt.HybridOptimization", BRIEF.get(name, HybridOptimization))
    monkeypatch.setattr(sys, "argv", [name, table_file()] if name == "logistic_regression" else [name])
    assert holds(runpy.run_path(str(ROOT / "recipes" / f"{name}.py")))
