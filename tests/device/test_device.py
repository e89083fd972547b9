"""What an accelerator would refuse, or be kept waiting by."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from hybrid_opt.curvature.kernels import twice_differentiable
from hybrid_opt.curvature.subspaces import make_subspace

pytestmark = pytest.mark.xdist_group("device")


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    folder, path = tmp_path_factory.mktemp("device"), {"PYTHONPATH": str(Path(__file__).parents[2])}
    subprocess.run([sys.executable, "-m", "tests.device.scenarios"], cwd=folder, env=os.environ | path, check=True)
    results = torch.load(folder / "results.pt")

    def result(name):
        assert not isinstance(results[name], str), results[name]
        return results[name]

    return result


@pytest.mark.parametrize("name", ["factored", "krylov", "residual", "secant", "rotated"])
def test_each_method_steps_with_a_default_device_and_no_float64(scenario, name):
    run = scenario("awkward")[name]
    assert run["summary"][f"{name}_steps"] > 0
    assert run["fall"] < (1.1 if name == "rotated" else 0.7)


@pytest.mark.parametrize("name", ["uniform", "gaussian", "hashing", "restart"])
def test_so_do_the_papers_subspaces_and_the_restart(scenario, name):
    run = scenario("awkward")[name]
    assert run["fall"] < 0.9
    assert ("rewind" in run["events"]) == (name == "restart")


@pytest.mark.parametrize(("stage", "method"), [("factored", "factored"), ("rotated", "rotated"), ("trial", "rotated")])
def test_a_checkpoint_from_the_cpu_goes_on_on_the_device(scenario, stage, method):
    run = scenario("resumed")[stage]
    assert run["summary"][f"{method}_steps"] > run["before"].get(method, 0)


def test_the_optimizer_and_the_public_functions(scenario):
    found = scenario("optimizer")
    assert found["fall"] < 0.9
    assert (found["block"], found["converged"], found["sizes"]["coarse_dim"]) == ("mock", True, 3)


def test_a_healthy_run_waits_less_than_once_in_ten_steps(scenario):
    run = scenario("waits")["healthy"]
    assert 0 < sum(run["waits"].values()) <= run["summary"]["adam_steps"] / 10


@pytest.mark.parametrize(("name", "most"), [("factored", 12), ("residual", 18), ("krylov", 30)])
@pytest.mark.parametrize("layers", [2, 8])
def test_a_step_waits_a_few_times_however_deep_the_network(scenario, name, most, layers):
    assert 0 < sum(scenario("waits")[name, layers].values()) <= most


def test_rotated_steps_wait_only_for_their_checks(scenario):
    run = scenario("resumed")["rotated"]
    assert sum(run["waits"].values()) < run["summary"]["rotated_steps"] - run["before"]["rotated"]


def test_fast_mode_resumes_on_the_device_and_its_steps_do_not_wait(scenario):
    run = scenario("fast")
    assert (run["summary"]["rotated_steps"] > 250, run["fall"] < 0.6) == (True, True)
    assert 0 < sum(run["waits"].values()) <= 35
    assert not [line for line in run["waits"] if line.startswith(("hybrid_opt.solver", "hybrid_opt.methods"))]


def test_only_the_coarse_model_comes_to_the_host(scenario):
    assert scenario("waits")["largest download"] < 100


def test_cudnn_is_off_in_recurrent_layers_alone(scenario):
    assert scenario("recurrent") == {"rnn_tanh": False, "square": True}


def test_tf32_is_off_in_second_order_passes_and_on_again_afterwards():
    def flags():
        return torch.backends.cuda.matmul.allow_tf32, torch.backends.cudnn.allow_tf32

    torch.set_float32_matmul_precision("high")
    try:
        with twice_differentiable(torch.device("cuda")):
            assert flags() == (False, False)
        assert flags() == (True, True)
    finally:
        torch.set_float32_matmul_precision("highest")


def test_stored_vectors_must_fit_in_the_devices_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: SimpleNamespace(total_memory=10**6))
    subspace = make_subspace("gaussian", 8, None)
    subspace.check_memory(10**5, torch.device("cpu"))
    with pytest.raises(ValueError, match="lower coarse_dim"):
        subspace.check_memory(10**5, torch.device("cuda"))
