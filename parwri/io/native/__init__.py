"""parwri's own files: data, results and checkpoints."""
