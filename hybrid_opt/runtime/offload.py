"""Copies that are seldom read leave the memory that training uses: an accelerator's for the host, and the host's for a
temporary file.
"""

import mmap
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from weakref import WeakSet

import torch
from torch import Tensor

# In bytes. Fewer than these would not be missed.
_LEAST_FILE = 2**24
_ALIGNMENT = 64
_MAPPED: WeakSet[mmap.mmap] = WeakSet()


def offloaded(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Copies of them, as CPU tensors."""
    plain = [one for one in tensors if type(one) is Tensor and one.is_cpu and one.layout == torch.strided and one.ndim]
    filed: dict[int, Tensor] = {}
    # Windows cannot give pages back.
    if sum(one.nbytes for one in plain) >= _LEAST_FILE and hasattr(mmap, "MADV_DONTNEED"):
        # A full disk is no reason to go without the copies.
        with suppress(OSError):
            filed = _in_file([one for one in plain if one.numel()])
    return [filed[id(one)] if id(one) in filed else one.detach().to("cpu", copy=True) for one in tensors]


def release_pages() -> None:
    """Those that were read from the files. They are read again when they are next needed."""
    for mapped in _MAPPED:
        mapped.madvise(mmap.MADV_DONTNEED)


def _in_file(tensors: list[Tensor]) -> dict[int, Tensor]:
    with tempfile.TemporaryFile() as file:
        offsets = []
        for tensor in tensors:
            offsets.append(file.seek(-file.tell() % _ALIGNMENT, 1))
            file.write(tensor.detach().resolve_conj().contiguous().view(-1).view(torch.uint8).numpy().data)
        file.flush()
        _MAPPED.add(mapped := mmap.mmap(file.fileno(), 0))
    return {
        id(one): torch.frombuffer(mapped, dtype=one.dtype, count=one.numel(), offset=offset).view(one.shape)
        for one, offset in zip(tensors, offsets, strict=True)
    }
