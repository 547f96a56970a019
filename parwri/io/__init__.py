"""Model, trace, data, result and checkpoint files."""
