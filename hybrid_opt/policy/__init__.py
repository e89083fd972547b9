"""When to look, which trial is next, whether a method is better, and whether its steps are safe."""
