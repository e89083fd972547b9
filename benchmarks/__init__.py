"""Benchmarks of the product against tuned peers. Run `python -m benchmarks --help`."""
