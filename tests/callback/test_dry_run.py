import copy

import pytest
import torch
from torch import optim

from hybrid_opt.causes.dry_run import dry_step
from hybrid_opt.curvature.vectors import flatten, real_leaves
from hybrid_opt.runtime.optimizers import Optimizers


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("kind", [optim.Adam, optim.RMSprop, optim.Adagrad, lambda p: optim.SGD(p, 0.1, 0.9)])
def test_it_foretells_the_real_step_and_changes_nothing(kind, dtype):
    params = [torch.randn(shape, dtype=dtype, requires_grad=True) for shape in ((3, 2), (4,))]
    optimizer = kind(params)
    for _ in range(3):
        for param in params:
            param.grad = torch.randn_like(param)
        before, state = flatten(params), copy.deepcopy(optimizer.state_dict()["state"])
        foretold = dry_step(Optimizers([optimizer]), real_leaves(params), flatten([param.grad for param in params]))
        torch.testing.assert_close(optimizer.state_dict()["state"], state, rtol=0, atol=0)
        optimizer.step()
        torch.testing.assert_close(foretold, flatten(params) - before)
