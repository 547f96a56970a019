"""A finished run's result and verdict."""
