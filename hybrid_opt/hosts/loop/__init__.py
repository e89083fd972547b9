"""The host for any training loop."""
