"""The contract under DDP, FSDP2 and torch's distributed checkpoint."""

import pytest
import torch

from tests.optim.ranks import KINDS, begin, train
from tests.processes import run_ranks

pytestmark = [pytest.mark.integration, pytest.mark.xdist_group("processes")]


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    run_ranks(2, folder := tmp_path_factory.mktemp("optimizers"), "tests.optim.ranks", *KINDS)
    return [torch.load(folder / f"rank{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("way", ["ddp", "sharded", "resumed", "resumed without shards", "resumed from a whole state"])
def test_every_rank_ends_where_one_process_does(ranks, kind, way):
    alone = train(*begin(kind, lambda model: model), range(10))
    for found in ranks:
        torch.testing.assert_close(found[kind][way], alone, atol=1e-6, rtol=0)
        assert torch.equal(found[kind][way], ranks[0][kind]["sharded"]) or way != "resumed"
