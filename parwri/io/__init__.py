"""Read and write model, trace, data, result and checkpoint files."""
