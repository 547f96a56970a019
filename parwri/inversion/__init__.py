"""The loop over batches, for run and resume."""
