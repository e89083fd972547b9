"""The ways to step, one a file. `registry.py` lists them."""
