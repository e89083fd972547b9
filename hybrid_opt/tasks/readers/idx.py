"""The IDX format of MNIST: two zero bytes, a type, a rank, the big-endian sizes, then the data."""

import math
import struct
from pathlib import Path

import numpy as np

from hybrid_opt.tasks.readers.files import read_bytes


def read_idx(path: Path) -> np.ndarray:
    data = read_bytes(path)
    if data[:3] != b"\0\0\x08" or len(data) < 4 or len(data) < (start := 4 + 4 * data[3]):
        raise ValueError(f"{path} does not start with the header of an IDX file of bytes. Download it again.")
    shape = struct.unpack(f">{data[3]}I", data[4:start])
    if math.prod(shape) != len(data) - start:
        raise ValueError(
            f"{path}: the header promises {math.prod(shape):,} bytes of shape {shape}, but {len(data) - start:,} "
            "follow. The file is truncated or damaged; download it again."
        )
    return np.frombuffer(data, np.uint8, offset=start).reshape(shape)
