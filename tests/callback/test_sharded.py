"""FSDP2 on gloo ranks. That a run has ended at all shows that no rank was left waiting."""

from functools import cache

import pytest
import torch

from tests.callback.test_validation import Validated
from tests.processes import run_ranks
from tests.training import Parity

pytestmark = [pytest.mark.integration, pytest.mark.xdist_group("processes")]


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    """A function that gives what each rank saw in a scenario."""
    folder = tmp_path_factory.mktemp("shards")

    @cache
    def run(scenario, count=2):
        run_ranks(count, folder, "tests.callback.sharded_ranks", scenario)
        return [torch.load(folder / f"rank{i}of{count}.pt")[scenario] for i in range(count)]

    return run


def with_weights(module, run):
    torch.nn.utils.vector_to_parameters(run["weights"], module.parameters())
    return module


@pytest.mark.parametrize("count", [2, pytest.param(4, marks=pytest.mark.slow)])
def test_the_same_arms_win_as_under_ddp_and_lead_to_the_same_weights(seen, count):
    """With uneven and empty shards, tied weights, and a layer that is left whole."""
    for rank, (ddp, *others) in enumerate(seen("beside_ddp", count)):
        others += [seen("hybrid_mesh", count)[rank]] if count == 4 else []
        assert (ddp["summary"]["rotated_steps"] > 100 / count, bool(ddp["trials"])) == (True, True)
        for sharded in others:
            assert (sharded["trials"], sharded["warnings"]) == (ddp["trials"], [])
            torch.testing.assert_close(sharded["weights"], ddp["weights"])


@pytest.mark.slow
def test_the_default_mode_leaves_a_plateau_and_says_what_does_not_apply(seen):
    run = seen("plateau")[0]
    assert with_weights(Parity(), run).test_loss() < 0.3
    assert "no second derivatives. So SigmaSVD, Gauss-Newton and secant steps" in run["text"]


@pytest.mark.slow
def test_a_winner_that_overfits_is_rolled_back(seen):
    alone, fast = seen("overfitting")[0]
    assert "rollback" in fast["events"]
    assert with_weights(Validated(), fast).held_out() < 1.1 * with_weights(Validated(), alone).held_out()


@pytest.mark.parametrize("kind", ["full", "distributed"])
@pytest.mark.slow
def test_a_resume_is_exact_in_a_trial_and_after_it(seen, kind):
    for rank in seen("checkpoints"):
        unbroken, *resumed = rank[kind]
        assert unbroken["trials"][0][0] == 10
        for run in resumed:
            assert torch.equal(run["weights"], unbroken["weights"])
            assert (run["summary"], run["trials"]) == (unbroken["summary"], unbroken["trials"])


@pytest.mark.slow
def test_with_another_number_of_ranks_a_checkpoint_trains_on(seen):
    seen("checkpoints")
    for run in seen("other_ranks", 4)[3]:
        assert (run["summary"]["adam_steps"] + run["summary"]["rotated_steps"], run["warnings"]) == (60, [])
        assert run["weights"].isfinite().all()


@pytest.mark.parametrize("place", ["before", "forward", "backward"])
@pytest.mark.slow
def test_a_fault_in_one_ranks_replay_leaves_all_to_the_optimizer(seen, place):
    for rank in seen("faults"):
        run = rank[place]
        assert ["steps aside" in message for message in run["warnings"]] == [True]
        assert torch.equal(run["weights"], rank["alone"]["weights"])


@pytest.mark.slow
def test_a_fault_in_one_owners_step_retires_the_method_on_all(seen):
    first, second = (rank["step"] for rank in seen("faults"))
    assert first["events"] == second["events"]
    assert ("another rank" in first["warnings"][0], "LinAlgError" in second["warnings"][0]) == (True, True)
    assert 0 < first["summary"]["rotated_steps"] < 40


def test_tensor_parallelism_is_watched_by_default_and_refused_in_fast_mode(seen):
    found = seen("tensor_parallel")[0]
    assert ["tensor parallelism" in message for message in found["auto"]["warnings"]] == [True]
    assert "fully_shard alone" in found["fast"]
    assert any("tensor parallelism" in message for message in found["loop"])


@pytest.mark.slow
def test_the_recipe_takes_rotated_steps_and_is_tested(seen):
    steps, loss = seen("recipe")[0]
    assert steps > 0
    assert loss < 3
