"""Optimizers for any training loop. They need nothing but torch."""
