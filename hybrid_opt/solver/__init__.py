"""Directions, step-size searches and the SigmaSVD optimizer. Depends on torch alone."""
