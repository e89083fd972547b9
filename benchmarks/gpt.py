"""Whole fits of a GPT on an accelerator, in bf16: their time and their peak memory beside AdamW's."""

import gc
import time
import warnings
from dataclasses import dataclass
from statistics import median_high
from typing import Any

import lightning.pytorch as lightning
import torch
from torch import Tensor
from torch.nn import functional
from torch.utils.data import DataLoader

from benchmarks.ordinary.peers import linear_schedule
from benchmarks.trial import QUIET
from hybrid_opt import HybridOptimization, RotatedAdam
from hybrid_opt.tasks.transformer import Decoder

VOCABULARY, LENGTH = 50_304, 1024
CONTESTANTS = ("adamw", "rotated", "auto", "fast")
_SUCCESSORS = 64


@dataclass(frozen=True)
class Size:
    width: int
    layers: int
    heads: int
    texts: int
    steps: int
    lr: float

    def network(self) -> Decoder:
        network = Decoder(VOCABULARY, LENGTH, self.width, self.layers, self.heads)
        network.head[1].weight = network.tokens.weight
        return network


SIZES = {"124M": Size(768, 12, 12, 32, 600, 6e-4), "1B": Size(2048, 18, 16, 8, 100, 2e-4)}


def text_loss(network: Decoder, text: Tensor) -> Tensor:
    return functional.cross_entropy(network(text[:, :-1]).flatten(0, 1), text[:, 1:].flatten())


class GPT(lightning.LightningModule):
    def __init__(self, size: Size, rotated: bool) -> None:
        super().__init__()
        self.size, self.rotated, self.network = size, rotated, size.network()

    def training_step(self, text: Tensor, batch_idx: int) -> Tensor:
        return text_loss(self.network, text)

    def configure_optimizers(self) -> Any:
        steps = self.size.steps
        if self.rotated:
            return RotatedAdam(self.parameters(), weight_decay=0.1, total_steps=steps)
        optimizer = torch.optim.AdamW(self.parameters(), self.size.lr, (0.9, 0.95), weight_decay=0.1, fused=True)
        return [optimizer], [{"scheduler": linear_schedule(optimizer, steps), "interval": "step"}]

    def configure_gradient_clipping(self, optimizer: Any, gradient_clip_val: Any = None, **_: Any) -> None:
        """The Trainer refuses to clip for a fused optimizer."""
        torch.nn.utils.clip_grad_norm_(self.parameters(), gradient_clip_val)


def markov_texts(count: int) -> Tensor:
    """Each token has a few successors, and both follow Zipf's law. So there is much to learn, and no download."""
    generator = torch.Generator().manual_seed(0)

    def zipf(values: int, *shape: int) -> Tensor:
        return (values ** torch.rand(shape, generator=generator)).long() - 1

    successors, texts = zipf(VOCABULARY, VOCABULARY, _SUCCESSORS), zipf(_SUCCESSORS, LENGTH + 1, count)
    for place in range(1, len(texts)):
        texts[place] = successors[texts[place - 1], texts[place]]
    return texts.T.contiguous()


def fit(size: Size, contestant: str, device: torch.device) -> dict[str, Any]:
    """Memory is in copies of the weights. The clock covers `Trainer.fit`, from its first batch to its last."""
    held_out, *batches = markov_texts((size.steps + 1) * size.texts).split(size.texts)
    torch.manual_seed(0)
    with device:
        module = GPT(size, contestant == "rotated")
    hybrids, meter = [HybridOptimization(contestant)] if contestant in ("auto", "fast") else [], _Meter(held_out)
    options = {"accelerator": device.type, "devices": 1, "precision": "bf16-mixed", "gradient_clip_val": 1.0}
    trainer = lightning.Trainer(callbacks=[*hybrids, meter], max_epochs=1, **QUIET | options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trainer.fit(module, DataLoader(batches, batch_size=None, pin_memory=True))  # type: ignore[arg-type]
    copy = sum(param.nbytes for param in module.parameters())
    found = {
        "seconds": round(meter.seconds, 1),
        "loss": round(meter.loss, 3),
        "memory_in_most_steps": round(median_high(meter.peaks) / copy, 1),
        "peak_memory": round(max(meter.peaks) / copy, 1),
        "warnings": [str(one.message) for one in caught if "HybridOptimization" in str(one.message)],
    }
    for hybrid in hybrids:
        found |= {"rotated_steps": hybrid.summary()["rotated_steps"], "trials": len(hybrid.trials)}
    return found


class _Meter(lightning.Callback):
    def __init__(self, held_out: Tensor) -> None:
        self._held_out, self.peaks = held_out, list[int]()

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        # The first pass of a process loads its kernels.
        with trainer.precision_plugin.train_step_context():
            loss = text_loss(module.network, self._held_out.to(module.device))
        loss.backward()
        module.zero_grad()
        gc.collect()
        torch.accelerator.synchronize()
        torch.accelerator.reset_peak_memory_stats()
        self._started = time.perf_counter()

    def on_train_batch_end(self, *_: Any) -> None:
        self.peaks.append(torch.accelerator.max_memory_allocated())
        torch.accelerator.reset_peak_memory_stats()

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        torch.accelerator.synchronize()
        self.seconds = time.perf_counter() - self._started
        with torch.no_grad(), trainer.precision_plugin.val_step_context():
            self.loss = float(text_loss(module.network, self._held_out.to(module.device)))
