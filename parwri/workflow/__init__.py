"""A run: the loop over batches, its strategies, validation, checkpoints and log."""
