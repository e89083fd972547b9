import json
import subprocess
import sys
from pathlib import Path

import pytest
import wandb
from lightning.pytorch.loggers import WandbLogger

from hybrid_opt import HybridOptimization
from hybrid_opt.command import main
from hybrid_opt.remedies.choice import NAMES
from hybrid_opt.reporting import names
from hybrid_opt.reporting.scales import signed_log
from hybrid_opt.reporting.wandb_media import has_key
from tests.training import fit, loader, saddle


def history(folder):
    (file,) = Path(folder).glob("wandb/offline-run-*/run-*.wandb")
    command = [sys.executable, "-m", "wandb", "leet", "inspect", "--json", file]
    records = map(json.loads, subprocess.run(command, capture_output=True, check=True, text=True).stdout.splitlines())
    return file.parent, [record["history"]["item"] for record in records if "history" in record]


@pytest.mark.filterwarnings("error:HybridOptimization")
def test_eigenvalues_and_switches_are_read_back_from_an_offline_run():
    callback = HybridOptimization()
    try:
        fit(saddle(), loader(512), callback, max_steps=60, logger=WandbLogger(offline=True, project="test"))
    finally:
        wandb.finish()
        wandb.teardown()
    folder, rows = history(".")
    probe = callback.events[0]
    (row,) = [row for row in rows if row[names.STEP_AXIS] == probe.step and names.EIGENVALUE_MIN in row]
    assert row[names.EIGENVALUE_MIN] == pytest.approx(probe.details["eigenvalue_min"])
    assert row[names.EIGENVALUE_MIN] < 0 < row[names.EIGENVALUE_MAX]
    counts, edges = row[f"{names.SPECTRUM}.values"], row[f"{names.SPECTRUM}.bins"]
    lowest = next(i for i, count in enumerate(counts) if count)
    assert edges[lowest] <= signed_log(row[names.EIGENVALUE_MIN]) < edges[lowest + 1]

    assert sum(names.SIGMASVD_LOSS in row for row in rows) == callback.summary()["sigmasvd_steps"]
    assert rows[-1][names.SWITCHES] == callback.summary()["switches"] == 2
    assert rows[-1][names.SIGMASVD_SECONDS] > 0
    path = [row[key] for row in rows if (key := f"{names.SWITCH_TABLE}.path") in row][-1]
    table = json.loads((folder / "files" / path).read_text())
    first = dict(zip(table["columns"], table["data"][0], strict=True))
    assert (first["step"], first["diagnosis"], first["reason"]) == (probe.step, "saddle", callback.events[1].reason)
    assert first["outcome"].startswith("paid")


def test_a_key_is_found_in_the_environment_or_netrc(monkeypatch):
    assert not has_key()
    Path("no-netrc").write_text("machine api.wandb.ai login user password made-up\n")
    assert has_key()
    Path("no-netrc").unlink()
    monkeypatch.setenv("WANDB_API_KEY", "made-up")
    assert has_key()


def test_the_dashboard_shows_every_metric(capsys):
    assert main(["dashboard", "--dry-run", "--project", "mine"]) == 0
    text = capsys.readouterr().out
    assert json.loads(text)["project"] == "mine"
    metrics = {value.format(remedy=remedy) for name, value in vars(names).items() if name.isupper() for remedy in NAMES}
    assert [metric for metric in metrics if f'"{metric}"' not in text] == []


@pytest.mark.parametrize(("arguments", "message"), [([], "--entity"), (["--entity", "me"], "wandb login")])
def test_saving_the_dashboard_says_what_it_lacks(arguments, message, capsys):
    assert main(["dashboard", *arguments]) == 2
    assert message in capsys.readouterr().err
