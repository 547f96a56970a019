"""Optimizers for any function and gradient.

Each is a `step()` over a declared state, so that it can be saved and resumed. SciPy's cannot.
None depends on the scale of the objective. Each rank holds a slab of every array.
"""
