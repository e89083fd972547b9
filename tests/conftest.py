import gc
import logging
import sys

import pytest
import torch
import torch.utils.deterministic

torch.set_num_threads(1)
torch.utils.deterministic.fill_uninitialized_memory = False
logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)

# The search for doctests would import them, and so register the pretend device for every test.
collect_ignore = ["device/pretend.py", "device/scenarios.py", "hosts/ranks.py"]


def pytest_addoption(parser):
    parser.addoption("--accelerator", help="where the tests' Trainers run in place of the CPU, such as cuda")


def pytest_configure(config):
    if accelerator := config.getoption("accelerator"):
        from tests.training import QUIET

        QUIET.update(accelerator=accelerator, devices=1)


def pytest_collection_finish():
    # Or each full collection would walk through all that torch and Lightning have made on import.
    gc.freeze()


@pytest.fixture(autouse=True)
def sandbox(tmp_path, monkeypatch):
    """Every test is seeded, writes into its own folder, and has no W&B account to reach."""
    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("WANDB_MODE", "offline")
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setenv("NETRC", str(tmp_path / "no-netrc"))
    for name in ("WANDB_API_KEY", "WANDB_ENTITY", "WANDB_IDENTITY_TOKEN_FILE"):
        monkeypatch.delenv(name, raising=False)
    for name in ("WANDB_DATA_DIR", "WANDB_CACHE_DIR", "WANDB_CONFIG_DIR"):
        monkeypatch.setenv(name, str(tmp_path / "wandb-home"))
    yield
    # W&B keeps its run and its settings for the life of the process, and the next logger would take them over.
    if wandb := sys.modules.get("wandb"):
        wandb.teardown()
    if accelerate := sys.modules.get("accelerate.state"):
        accelerate.AcceleratorState._reset_state(reset_partial_state=True)
    torch.set_flush_denormal(False)
    torch.use_deterministic_algorithms(False)


@pytest.fixture
def logging_modules(monkeypatch):
    monkeypatch.setattr("tests.training.Regressor.logs", True)


@pytest.fixture
def unscored_trials(monkeypatch):
    """Steps that overfit win their trial, so that the guard has to undo them."""
    monkeypatch.setattr("hybrid_opt.policy.validation_guard.ValidationGuard.rejects", lambda *arguments: False)


@pytest.fixture
def no_saddles(monkeypatch):
    """So that SigmaSVD does not go first."""
    monkeypatch.setattr("hybrid_opt.policy.stalls.SADDLES", ())
