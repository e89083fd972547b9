"""FSDP2 on gloo ranks. That a run has ended at all shows that no rank was left waiting."""

from functools import cache

import pytest
import torch

from tests.callback.test_validation import Validated
from tests.processes import run_ranks
from tests.training import Parity

pytestmark = pytest.mark.xdist_group("processes")
SCENARIOS = {
    2: ("beside_ddp", "plateau", "overfitting", "checkpoints", "faults", "tensor_parallel", "recipe"),
    4: ("beside_ddp", "hybrid_mesh", "other_ranks"),
}


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    """A function of the number of ranks, which gives what each saw. Four ranks go on from the checkpoints of two."""
    folder = tmp_path_factory.mktemp("shards")

    @cache
    def run(count):
        run_ranks(count, folder, "tests.callback.sharded_ranks", *SCENARIOS[count])
        return [torch.load(folder / f"rank{i}of{count}.pt") for i in range(count)]

    run(2)
    return run


def with_weights(module, run):
    torch.nn.utils.vector_to_parameters(run["weights"], module.parameters())
    return module


@pytest.mark.parametrize("count", [2, pytest.param(4, marks=pytest.mark.slow)])
def test_the_same_arms_win_as_under_ddp_and_lead_to_the_same_weights(seen, count):
    """With uneven and empty shards, tied weights, and a layer that is left whole."""
    for rank in seen(count):
        ddp, *others = [*rank["beside_ddp"], *[rank.get("hybrid_mesh")] * (count == 4)]
        assert (ddp["summary"]["rotated_steps"] > 100 / count, bool(ddp["trials"])) == (True, True)
        for sharded in others:
            assert (sharded["trials"], sharded["warnings"]) == (ddp["trials"], [])
            torch.testing.assert_close(sharded["weights"], ddp["weights"])


def test_the_default_mode_leaves_a_plateau_and_says_what_does_not_apply(seen):
    run = seen(2)[0]["plateau"]
    assert with_weights(Parity(), run).test_loss() < 0.3
    assert "no second derivatives. So SigmaSVD, Gauss-Newton and secant steps" in run["text"]


def test_a_winner_that_overfits_is_rolled_back(seen):
    alone, fast = seen(2)[0]["overfitting"]
    assert "rollback" in fast["events"]
    assert with_weights(Validated(), fast).held_out() < 1.1 * with_weights(Validated(), alone).held_out()


@pytest.mark.parametrize("kind", ["full", "distributed"])
def test_a_resume_is_exact_in_a_trial_and_after_it(seen, kind):
    for rank in seen(2):
        unbroken, *resumed = rank["checkpoints"][kind]
        assert unbroken["trials"][0][0] == 10
        for run in resumed:
            assert torch.equal(run["weights"], unbroken["weights"])
            assert (run["summary"], run["trials"]) == (unbroken["summary"], unbroken["trials"])


@pytest.mark.slow
def test_with_another_number_of_ranks_a_checkpoint_trains_on(seen):
    for run in seen(4)[3]["other_ranks"]:
        assert (run["summary"]["adam_steps"] + run["summary"]["rotated_steps"], run["warnings"]) == (60, [])
        assert run["weights"].isfinite().all()


@pytest.mark.parametrize("place", ["before", "forward", "backward"])
def test_a_fault_in_one_ranks_replay_leaves_all_to_the_optimizer(seen, place):
    for rank in seen(2):
        run = rank["faults"][place]
        assert ["steps aside" in message for message in run["warnings"]] == [True]
        assert torch.equal(run["weights"], rank["faults"]["alone"]["weights"])


def test_a_fault_in_one_owners_step_retires_the_method_on_all(seen):
    first, second = (rank["faults"]["step"] for rank in seen(2))
    assert first["events"] == second["events"]
    assert ("another rank" in first["warnings"][0], "LinAlgError" in second["warnings"][0]) == (True, True)
    assert 0 < first["summary"]["rotated_steps"] < 40


def test_tensor_parallelism_is_watched_by_default_and_refused_in_fast_mode(seen):
    found = seen(2)[0]["tensor_parallel"]
    assert ["tensor parallelism" in message for message in found["auto"]["warnings"]] == [True]
    assert "fully_shard alone" in found["fast"]


def test_the_recipe_takes_rotated_steps_and_is_tested(seen):
    steps, loss = seen(2)[0]["recipe"]
    assert steps > 0
    assert loss < 3
