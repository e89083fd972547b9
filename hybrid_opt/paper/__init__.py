"""The paper's problems, baselines and experiments. Nothing in the core depends on this."""
