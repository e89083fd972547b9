"""Why training is stalled or slow: when to diagnose, what is measured, and what that is evidence of."""
