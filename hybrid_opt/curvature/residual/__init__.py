"""Gauss-Newton's coarse model from an unmodified scalar loss: find its squares, then read their gradients."""
