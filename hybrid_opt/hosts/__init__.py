"""The training loops that the engine serves. Each translates its hooks, and decides nothing."""
