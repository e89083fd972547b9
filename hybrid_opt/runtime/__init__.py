"""The model, its optimizers and its batches, as methods and the policy work with them. Free of Lightning."""
