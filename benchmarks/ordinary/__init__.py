"""Training that never stalls: `mode="fast"` beside the user's recipe and beside tuned optimizers."""
