import pytest
import torch

from tests.processes import run_ranks

pytestmark = pytest.mark.integration


@pytest.mark.slow
def test_two_ranks_take_other_steps_and_stay_bit_equal_in_every_host(tmp_path):
    run_ranks(2, tmp_path, "tests.hosts.ranks")
    first, second = (torch.load(tmp_path / f"rank{rank}.pt") for rank in range(2))
    for host, run in first.items():
        assert torch.equal(run["weights"], second[host]["weights"]), host
        assert run["summary"] == second[host]["summary"], host
        assert host == "zero" or run["summary"]["sigmasvd_steps" if host == "ddp" else "rotated_steps"] > 5, host
        assert run.get("gain", 2) > 1.1, host
    assert first["zero"]["winner"]["settings"]["lr"] > 2e-4
    assert {path.name for path in tmp_path.glob("out/checkpoint-20/hybrid*")} == {"hybrid_opt_0.pt", "hybrid_opt_1.pt"}
