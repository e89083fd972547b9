"""Sizes of coarse models: what the user may ask for, and what the machine can hold."""

from numbers import Integral, Real

import psutil
import torch


def check_sizes(coarse_dim: object, rank: object) -> None:
    is_count = isinstance(coarse_dim, Integral) and int(coarse_dim) >= 1
    is_fraction = isinstance(coarse_dim, Real) and 0 < float(coarse_dim) <= 1
    if isinstance(coarse_dim, bool) or not (coarse_dim is None or is_count or is_fraction):
        raise ValueError(f"coarse_dim must be a count of at least 1, a fraction in (0, 1] or None, not {coarse_dim!r}")
    if rank is None:
        return
    if isinstance(rank, bool) or not isinstance(rank, Integral) or int(rank) < 1:
        raise ValueError(f"rank must be a count of at least 1, or None for the whole spectrum, not {rank!r}")
    if isinstance(coarse_dim, Integral) and int(rank) > int(coarse_dim):
        raise ValueError(f"rank={rank} exceeds coarse_dim={coarse_dim}; lower it, or pass None for the whole spectrum")


def resolve_size(coarse_dim: int | float, parameters: int) -> int:
    """A count, or a fraction of the parameters, as a count between 1 and their number."""
    count = int(coarse_dim) if isinstance(coarse_dim, Integral) else round(coarse_dim * parameters)
    return max(1, min(count, parameters))


def require_memory(needed: float, what: str, fix: str, device: torch.device | None = None) -> None:
    """Refuse before allocating: the kernel would otherwise kill the process without a word."""
    installed = _installed_bytes(device)
    if needed > installed:
        raise ValueError(
            f"{what} needs {needed / 1e9:,.0f} GB of memory, but there are {installed / 1e9:.0f} GB; {fix}"
        )


def _installed_bytes(device: torch.device | None) -> int:
    """An accelerator that does not state its own is taken to share the host's."""
    if device and device.type != "cpu" and hasattr(backend := torch.get_device_module(device), "get_device_properties"):
        return backend.get_device_properties(device).total_memory
    return psutil.virtual_memory().total


def spare_bytes(device: torch.device) -> float:
    """Beyond the most that training has used so far. Freed blocks that torch has cached count as spare."""
    if device.type == "cpu" or not hasattr(backend := torch.get_device_module(device), "mem_get_info"):
        return psutil.virtual_memory().available
    return backend.mem_get_info(device)[0] + backend.memory_reserved(device) - backend.max_memory_allocated(device)
