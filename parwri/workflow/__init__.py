"""A validated job becomes stages and batches, and is run."""
