"""A transformer in fast mode, sharded by FSDP2 over two CPU ranks: python sharded.py

On GPUs, change `accelerator`, and drop `process_group_backend`.
"""

import warnings

import lightning as L
from lightning.pytorch.strategies import ModelParallelStrategy
from torch.distributed.fsdp import fully_shard

from hybrid_opt import HybridOptimization
from hybrid_opt.tasks.transformer import Transformer, WindowSums

RANKS = 2
# The warning is about changing a layer's output in place, which this model does not do.
warnings.filterwarnings("ignore", ".*returned a view tensor")


class ShardedTransformer(Transformer):
    def configure_model(self) -> None:
        # Lightning calls this again for each later stage, such as a test.
        if not hasattr(self.network, "reshard"):
            for part in (*self.network.branches, self.network):
                fully_shard(part, mesh=self.device_mesh["data_parallel"])

    def on_fit_start(self) -> None:
        # The ranks need the same first weights, and different batches.
        L.seed_everything(1 + self.global_rank)


L.seed_everything(0)
strategy = ModelParallelStrategy(data_parallel_size=RANKS, tensor_parallel_size=1, process_group_backend="gloo")
trainer = L.Trainer(
    callbacks=[HybridOptimization("fast")], strategy=strategy, accelerator="cpu", devices=RANKS, max_steps=600
)
trainer.fit(model := ShardedTransformer(), datamodule=(data := WindowSums(batch_size=32)))
trainer.test(model, datamodule=data)
