"""A user's own file as a classification task."""

import torch
from scipy import sparse

from hybrid_opt.curvature.sizes import require_memory
from hybrid_opt.tasks.readers.tables import read_table
from hybrid_opt.tasks.splits import Rows, Splits

_FEWEST_ROWS = 3


def load_table(path: str, label: str | int | None) -> Splits:
    """Features are standardized by the training rows."""
    table = read_table(path, label)
    count, width = table.features.shape
    if count < _FEWEST_ROWS:
        raise ValueError(f"{path} has {count} rows, too few to train, validate and test on.")
    require_memory(24 * count * width, f"{path}, as a dense table of {count:,} × {width:,},", "use fewer features")
    features = torch.from_numpy(table.features.toarray() if sparse.issparse(table.features) else table.features)
    splits = Splits.of(path, Rows(features, torch.from_numpy(table.classes())))
    mean, spread = splits.train.features.mean(0), splits.train.features.std(0, correction=0)
    for rows in (splits.train, splits.val, splits.test):
        rows.features = ((rows.features - mean) / spread.where(spread > 0, 1.0)).float()
    return splits
