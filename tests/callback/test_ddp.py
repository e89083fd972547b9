from pathlib import Path

import pytest
import torch

from hybrid_opt import HybridOptimization
from hybrid_opt.reporting.record import read_runs
from tests import zoo
from tests.oracles import dense_derivatives
from tests.processes import LOOPBACK, free_port, run_ranks
from tests.training import Parity, Physics, Student, final_loss, fit, loader, saddle

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("processes")]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    run_ranks(2, folder := tmp_path_factory.mktemp("ranks"), "tests.callback.two_ranks")
    return folder


@pytest.fixture(scope="module")
def ranks(folder):
    return [torch.load(folder / f"rank{rank}.pt") for rank in (0, 1)]


def agreed(ranks, name):
    first, second = (rank[name] for rank in ranks)
    assert torch.equal(first["weights"], second["weights"])
    assert (first["events"], first["summary"]) == (second["events"], second["summary"])
    return first


@pytest.mark.parametrize("index", range(len(zoo.SUBSPACES)))
def test_ranks_stay_bit_equal_through_probes_switches_and_rollbacks(ranks, index):
    run = agreed(ranks, f"subspace {index}")
    # With no gradient, the user's own subspace has nothing to go by, and its trial is lost.
    steps = {"switch_to_sigmasvd", "rollback", "switch_to_adam"} if isinstance(zoo.SUBSPACES[index], str) else set()
    assert {"probe", *steps} <= {kind for _, kind in run["events"]}
    assert run["weights"].any()


@pytest.mark.parametrize("index", range(len(zoo.SUBSPACES)))
def test_the_coarse_model_is_that_of_the_joined_batch(ranks, index):
    torch.testing.assert_close(ranks[0]["models"][index], ranks[1]["models"][index], rtol=0, atol=0)
    basis, coarse_gradient, coarse_hessian, _ = ranks[0]["models"][index]
    model, closure = zoo.problem()
    gradient, hessian = dense_derivatives(closure, list(model.parameters()))
    torch.testing.assert_close(coarse_gradient, basis.T @ gradient)
    torch.testing.assert_close(coarse_hessian, basis.T @ hessian @ basis)


@pytest.mark.parametrize("kind", ["nan", "none", "memory", "memory in the search"])
def test_a_failure_on_one_rank_makes_all_skip_that_step(ranks, kind):
    summary = agreed(ranks, kind)["summary"]
    assert (summary["adam_steps"], summary["sigmasvd_steps"]) == (1, 5)
    assert [rank[kind]["warnings"] for rank in ranks] == [kind != "none"] * 2


def test_a_resume_in_an_intervention_is_exact(ranks):
    unbroken, resumed = agreed(ranks, "unbroken"), agreed(ranks, "resumed")
    steps = {kind: step for step, kind in unbroken["events"]}
    assert steps["rewind"] < 80 < steps["switch_to_adam"]
    assert torch.equal(unbroken["weights"][80:], resumed["weights"])


@pytest.mark.parametrize(("name", "remedy"), [("residual", "residual"), ("secant", "secant"), ("scout", "residual")])
def test_ranks_stay_bit_equal_on_the_way_to_high_precision(ranks, name, remedy):
    run, module = agreed(ranks, name), Physics()
    assert run["summary"][f"{remedy}_steps"] > 0
    assert (run["events"][0][1] == "probe") == (name != "scout")
    torch.nn.utils.vector_to_parameters(run["weights"][-1], module.parameters())
    assert module.equation.loss() < 1e-3


def test_ranks_stay_bit_equal_through_rotated_steps(ranks):
    run, module = agreed(ranks, "rotated"), Parity()
    torch.nn.utils.vector_to_parameters(run["weights"][-1], module.parameters())
    assert run["summary"]["rotated_steps"] > 200
    assert module.test_loss() < 0.2


def test_ranks_stay_bit_equal_in_fast_mode(ranks):
    run, module = agreed(ranks, "fast"), Student()
    start = module.test_loss()
    torch.nn.utils.vector_to_parameters(run["weights"][-1], module.parameters())
    assert (run["summary"]["rotated_steps"] > 50, run["warnings"]) == (True, 0)
    assert module.test_loss() < 0.6 * start


@pytest.mark.parametrize("name", ["_update", "review"])
def test_after_a_fault_of_ours_on_one_rank_all_give_up_and_end_bit_equal(ranks, name):
    first, second = (rank[name] for rank in ranks)
    assert torch.equal(first["weights"][-5:], second["weights"][-5:])
    assert (len(first["weights"]), first["warnings"], second["warnings"]) == (60, 1, 1)
    assert ("another rank" in first["reasons"], "ZeroDivisionError" in second["reasons"]) == (True, True)


def test_the_gradient_norm_counts_each_entry_of_a_distributed_tensor_once(ranks):
    assert [rank["norms"] for rank in ranks] == pytest.approx([4.0, 4.0])


def test_ranks_undo_overfitting_together(ranks):
    assert "The latest steps overfit" in agreed(ranks, "overfitting")["reasons"]


def test_ranks_exempt_only_what_a_hook_has_masked(ranks):
    run = agreed(ranks, "masked")
    assert "leaves network.0.weight alone" in run["reasons"]
    assert run["summary"]["sigmasvd_steps"] == 3
    assert (run["weights"][:, :6] == run["weights"][0, :6]).all()


def test_ranks_name_the_same_cause(ranks):
    assert agreed(ranks, "causes")["causes"] == ranks[1]["causes"]["causes"]
    assert ranks[0]["causes"]["causes"][0].startswith("learning rate too low")


def test_a_sharded_strategy_that_cannot_be_replayed_is_watched_with_one_warning(ranks):
    run = agreed(ranks, "sharded")
    assert (run["summary"]["probes"], run["warnings"], run["logged"]) == (0, 1, 1)


def test_a_gauss_newton_step_solves_the_joined_least_squares_problem(ranks):
    solution = torch.linalg.lstsq(*zoo.regression(dtype=torch.float64)).solution.T
    for rank in ranks:
        torch.testing.assert_close(rank["least squares"], solution)


def test_only_rank_0_logs(ranks, folder):
    assert ranks[0]["unbroken"]["logged"] > ranks[1]["unbroken"]["logged"] == 0
    assert len(read_runs(folder)) == 1


def test_spawned_ranks_leave_a_saddle(monkeypatch):
    for name, value in LOOPBACK.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("MASTER_PORT", free_port())
    module = saddle()
    fit(module, loader(1024), HybridOptimization(record="run"), max_steps=80, devices=2, strategy="ddp_spawn")
    assert final_loss(module) < 0.6 * final_loss(saddle())
    assert read_runs(Path("run"))[0].events[0].details["diagnosis"] == "saddle"
