"""Independent answers: dense float64 derivatives by plain autograd, and the paper's formula in NumPy."""

import numpy as np
import torch


def dense_derivatives(closure, params):
    def flat(output, **options):
        found = torch.autograd.grad(output, params, materialize_grads=True, retain_graph=True, **options)
        return torch.cat([part.to_dense().reshape(-1) for part in found])

    gradient = flat(closure(), create_graph=True)
    return gradient.detach(), torch.stack([flat(entry) for entry in gradient])


def dense_basis(model):
    return torch.stack([model.basis.prolong(unit) for unit in torch.eye(len(model.gradient)).double()], dim=1)


def truncated_inverse(hessian, rank=None, nu=1e-10):
    """g(σ_{p+1})⁻¹·I + U·(g(Σ)⁻¹ − g(σ_{p+1})⁻¹·I)·U', from an SVD."""
    u, sigma, _ = np.linalg.svd(np.asarray(hessian))
    inverse = 1 / np.maximum(sigma, nu)
    if rank is None:
        return torch.tensor(u * inverse @ u.T)
    u, rest = u[:, :rank], inverse[rank]
    return torch.tensor(rest * np.eye(len(u)) + u * (inverse[:rank] - rest) @ u.T)


def vector(params):
    return torch.cat([p.detach().reshape(-1) for p in params])


def dense_jacobian(function, params):
    """Row by row, or column by column where that is shorter."""
    values = function().flatten()
    if len(values) > sum(param.numel() for param in params):
        weights = torch.zeros_like(values, requires_grad=True)
        pulled = torch.cat([part.flatten() for part in torch.autograd.grad(values, params, weights, create_graph=True)])
        return torch.stack([torch.autograd.grad(entry, weights, retain_graph=True)[0] for entry in pulled], 1)
    rows = (torch.autograd.grad(value, params, retain_graph=True, materialize_grads=True) for value in values)
    return torch.stack([vector(row) for row in rows])
