"""The peak memory of each step of a fit on the CPU. It needs Linux and glibc."""

import ctypes
from pathlib import Path
from statistics import median
from typing import Any

import lightning.pytorch as lightning
import torch
from torch.utils.data import DataLoader

from benchmarks.gpt import text_loss
from benchmarks.trial import QUIET
from hybrid_opt import HybridOptimization
from hybrid_opt.tasks.transformer import Decoder

# They cover the first leader, one trial, and steps on both sides of it.
_PLANNED, _TAKEN = 100, 56
_MMAP_THRESHOLD = -3
_PROCESS = Path("/proc/self")


class _Module(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.network, self.peaks = Decoder(vocabulary=1024, length=64, width=640, layers=10, heads=10), list[int]()

    def training_step(self, text: torch.Tensor, batch_idx: int) -> torch.Tensor:
        return text_loss(self.network, text)

    def on_train_batch_end(self, *_: Any) -> None:
        self.peaks.append(_peak_megabytes())
        (_PROCESS / "clear_refs").write_text("5")
        self.trainer.should_stop = self.global_step >= _TAKEN

    def configure_optimizers(self) -> Any:
        return torch.optim.AdamW(self.parameters(), 1e-4)


def peaks(fast: bool) -> dict[str, Any]:
    """In copies of the weights. Call it in a process of its own."""
    # Large blocks then go back to the system at once, so that only live tensors count.
    ctypes.CDLL(None).mallopt(_MMAP_THRESHOLD, 2**17)
    torch.manual_seed(0)
    module, callback = _Module(), HybridOptimization("fast")
    texts: Any = torch.randint(1024, (_PLANNED if fast else 5, 2, 65))
    trainer = lightning.Trainer(callbacks=[callback] if fast else [], max_epochs=1, **QUIET)
    trainer.fit(module, DataLoader(texts, batch_size=None))
    copy = sum(param.nbytes for param in module.parameters()) / 2**20
    found = [peak / copy for peak in module.peaks]
    ordinary = found[: callback.trials[0].step] if fast else found
    parameters = sum(param.numel() for param in module.parameters())
    return {"parameters": parameters, "step": median(ordinary), "peak": max(found), "steps": found}


def _peak_megabytes() -> int:
    """getrusage cannot be reset, and counts the peak of the process that started this one."""
    return int((_PROCESS / "status").read_text().partition("VmHWM:")[2].split()[0]) // 1024
