"""NumPy's .npz: features under X and labels under y."""

import math
import zipfile
import zlib
from pathlib import Path

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from hybrid_opt.curvature.sizes import require_memory
from hybrid_opt.tasks.readers.labels import Table, parse_labels

_FEATURES = ("x", "features", "a", "data", "arr_0")
_LABELS = ("y", "labels", "label", "b", "target", "arr_1")
# What scipy.sparse.save_npz writes for a CSR matrix.
_CSR = ("data", "indices", "indptr", "shape")


def read_npz(path: Path) -> Table:
    try:
        with zipfile.ZipFile(path) as archive:
            members = {Path(name).stem.casefold(): name for name in archive.namelist() if name.endswith(".npy")}

            def load(names: tuple[str, ...]) -> np.ndarray:
                if not (found := [members[name] for name in names if name in members]):
                    raise ValueError(f"it holds {sorted(members)}; save it with numpy.savez(file, X=..., y=...)")
                return _load(archive, found[0])

            is_sparse = all(name in members for name in _CSR)
            features = _csr(*(load((name,)) for name in _CSR)) if is_sparse else load(_FEATURES)
            labels = load(_LABELS).squeeze()
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise ValueError(f"{path} is truncated or damaged ({error}). Save or copy it again.") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}.") from error
    if (
        features.ndim < 2
        or features.dtype.kind not in "biuf"
        or labels.shape != features.shape[:1]
        or 0 in features.shape
    ):
        raise ValueError(
            f"{path}: the features are {features.dtype} of shape {features.shape} and the labels have shape "
            f"{labels.shape}, but there must be one row of real numbers for each label."
        )
    features = features.astype(float) if is_sparse else features.reshape(len(features), -1).astype(float)
    _check_finite(path, features)
    words = (labels.astype(int) if labels.dtype == bool else labels).astype(str).tolist()
    return Table(path, features, parse_labels(words, lambda i: f"{path}, label {i}"))


def _load(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """NumPy would allocate whatever the header claims, so that is checked first."""
    with archive.open(name) as file:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
        if dtype.hasobject:
            raise ValueError(f"{name} holds Python objects, which are unsafe to load; save numbers or strings")
        if math.prod(shape) * dtype.itemsize > archive.getinfo(name).file_size:
            raise ValueError(f"the header of {name} claims the shape {shape}, which is more than it holds")
        require_memory(math.prod(shape) * (8 + dtype.itemsize), f"{name}, of shape {shape},", "use fewer rows")
        file.seek(0)
        return npy.read_array(file)


def _csr(data: np.ndarray, indices: np.ndarray, starts: np.ndarray, shape: np.ndarray) -> sparse.csr_array:
    require_memory(128 * float(shape.max()), f"the shape {shape.tolist()}", "correct it")
    matrix = sparse.csr_array((data, indices, starts), shape=tuple(shape.tolist()))
    matrix.check_format(full_check=True)
    return matrix


def _check_finite(path: Path, features: np.ndarray | sparse.csr_array) -> None:
    if np.isfinite(features.data if sparse.issparse(features) else features).all():
        return
    entries = sparse.coo_array(features)
    first = np.flatnonzero(~np.isfinite(entries.data))[0]
    raise ValueError(
        f"{path}, row {entries.row[first]}, column {entries.col[first]}: {entries.data[first]} is not a finite number. "
        "Correct it, or remove the row."
    )
