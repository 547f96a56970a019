"""Inversion methods, each a `step()` over a declared state."""
