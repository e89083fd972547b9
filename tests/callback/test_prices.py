"""The count of work."""

import pytest
import torch
from torch import nn

from hybrid_opt import HybridOptimization
from hybrid_opt.curvature import cost
from hybrid_opt.runtime import prices
from hybrid_opt.runtime.batches import Kept
from tests.training import Regressor, fit, kinds, loader


def test_the_meter_counts_operations_by_their_size():
    def metered(size):
        matrix = torch.randn(size, size)
        with cost.metering() as reading:
            matrix @ matrix
        return reading

    assert metered(800).seconds == pytest.approx(cost.seconds(flops=2 * 800**3, dtype=torch.float32), rel=0.1)
    assert metered(800).made == 4 * 800**2
    assert metered(2).seconds < metered(800).seconds / 1000


def test_a_probe_of_a_large_model_uses_part_of_the_batch(monkeypatch):
    def counting(module, batch):
        sizes.append(len(batch[0]))
        return module.loss(batch)

    monkeypatch.setattr(prices, "_GRAPH_BYTES", 500)
    sizes, callback = [], HybridOptimization("monitor", loss_fn=counting)
    fit(
        Regressor(nn.Sequential(nn.Linear(6, 64), nn.Tanh(), nn.Linear(64, 2))), loader(256, 128), callback, max_steps=1
    )
    # One whole pass is metered, and one inspected.
    assert (sizes.count(128), set(sizes), kinds(callback)) == (2, {16, 128}, ["probe"])


def test_a_batch_is_cut_only_where_its_tensors_agree_in_length():
    batch = {"x": torch.zeros(8, 3), "y": [torch.zeros(8)], "scale": torch.tensor(2.0)}
    cut = Kept(batch, 0, 0).part(0.5).batch
    assert (cut["x"].shape, cut["y"][0].shape, cut["scale"]) == ((4, 3), (4,), 2)
    assert len(Kept(batch | {"edges": torch.zeros(2, 30)}, 0, 0).part(0.5).batch["x"]) == 8
