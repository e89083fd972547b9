"""What an accelerator would refuse, or be kept waiting by."""

import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch

from hybrid_opt.curvature.subspaces import make_subspace
from tests.processes import run_alone

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("processes")]


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    run_alone(folder := tmp_path_factory.mktemp("device"), "tests.device.scenarios")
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


def test_a_healthy_run_waits_about_once_in_ten_steps(scenario):
    """And a few times more in its first steps, whose gradients are checked."""
    run = scenario("waits")["healthy"]
    assert 0 < sum(run["waits"].values()) <= run["summary"]["adam_steps"] / 10 + 5


@pytest.mark.parametrize(("name", "most"), [("factored", 12), ("residual", 18), ("krylov", 30)])
@pytest.mark.parametrize("layers", [2, 8])
def test_a_step_waits_a_few_times_however_deep_the_network(scenario, name, most, layers):
    assert 0 < sum(scenario("waits")[name, layers].values()) <= most


def waits_beside_copies(run):
    """A check that keeps weights sends each tensor to the host, one right after the other."""
    return sum(
        count for line, count in run["waits"].items() if not ("runtime.weights" in line or "runtime.offload" in line)
    )


def test_rotated_steps_wait_only_for_their_checks(scenario):
    run = scenario("resumed")["rotated"]
    assert waits_beside_copies(run) < run["summary"]["rotated_steps"] - run["before"]["rotated"]


def test_fast_mode_resumes_on_the_device_and_its_steps_do_not_wait(scenario):
    run = scenario("fast")
    assert (run["summary"]["rotated_steps"] > 250, run["fall"] < 0.6) == (True, True)
    assert 0 < waits_beside_copies(run) <= 30
    assert not [line for line in run["waits"] if line.startswith(("hybrid_opt.optim", "hybrid_opt.methods"))]


def test_a_step_of_rotated_adam_never_waits(scenario):
    run = scenario("rotated_adam")
    assert (run["waits"], run["fall"] < 0.5) == (0, True)


def test_only_the_coarse_model_comes_to_the_host(scenario):
    assert scenario("waits")["largest download"] < 100


def test_cudnn_is_off_in_recurrent_layers_alone(scenario):
    assert scenario("recurrent") == {"rnn_tanh": False, "square": True}


def test_a_learning_rate_on_the_device_is_not_read_at_each_step(scenario):
    run = scenario("tensor_rate")
    assert run["summary"]["rotated_steps"] > 100
    assert 0 < sum(count for line, count in run["waits"].items() if "optimizers" in line or "rotated" in line) <= 25


def test_a_model_on_two_devices_is_watched_with_one_warning(scenario):
    run = scenario("split")
    assert (run["summary"]["adam_steps"], run["fall"] < 0.7) == (60, True)
    assert ["several devices" in message for message in run["warnings"]] == [True]


SWITCHES = """
import torch
from hybrid_opt.curvature.kernels import twice_differentiable
b = torch.backends
def read():
    return [part.fp32_precision for part in (b, b.cudnn, b.cudnn.conv, b.cudnn.rnn, b.cuda.matmul, b.mkldnn.matmul)]
def check():
    before = read()
    with twice_differentiable(torch.device("cuda")):
        assert not {"tf32", "bf16"} & set(read()), read()
        if older:
            assert not (b.cuda.matmul.allow_tf32 or b.cudnn.allow_tf32)
    assert read() == before, (before, read())
older = True
for precision in ("high", "medium", "highest"):
    torch.set_float32_matmul_precision(precision)
    check()
    assert (torch.get_float32_matmul_precision(), b.cudnn.allow_tf32) == (precision, True)
older = False
for part in (b.cuda.matmul, b.mkldnn.matmul, b.cudnn.conv, b.cudnn.rnn):
    part.fp32_precision = "none"
for part in (b, b.cudnn, b.cudnn.conv, b.cudnn.rnn, b.cuda.matmul):
    part.fp32_precision = "tf32"
    check()
    part.fp32_precision = "none"
    assert set(read()) == {"none"}, read()
"""


def test_tf32_is_off_in_second_order_passes_under_each_switch_and_back_afterwards():
    """In a process of its own, since torch remembers a mixture of the older and the newer switches."""
    run = subprocess.run([sys.executable, "-c", SWITCHES], capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr


def test_stored_vectors_must_fit_in_the_devices_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: SimpleNamespace(total_memory=10**6))
    subspace = make_subspace("gaussian", 8, None)
    subspace.check_memory(10**5, torch.device("cpu"))
    with pytest.raises(ValueError, match="lower coarse_dim"):
        subspace.check_memory(10**5, torch.device("cuda"))
