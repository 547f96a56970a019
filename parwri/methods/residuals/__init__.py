"""What a residual can be: the waves of an error in the model, or noise."""
