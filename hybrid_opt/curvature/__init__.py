"""Subspaces, their coarse models and spectra. Depends on torch alone."""
