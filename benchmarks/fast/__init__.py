"""What fast mode costs and gains, beside RotatedAdam alone and the recipe."""
