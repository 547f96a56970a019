"""Read and write model files in the common formats."""
