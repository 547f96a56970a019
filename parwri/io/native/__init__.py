"""Read and write parwri's own data, result and checkpoint files."""
