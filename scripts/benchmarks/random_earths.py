"""Seeded random geology."""

import numpy as np
from scipy.ndimage import gaussian_filter

CELL, SLOWEST, POINTS = 20.0, 1500.0, 5.5


def smooth_field(
    shape: tuple[int, int], scale: tuple[float, ...], random: np.random.Generator
) -> np.ndarray:
    """Of mean 0 and variance 1."""
    values = gaussian_filter(random.standard_normal(shape), scale)
    return (values - values.mean()) / values.std()


def earth(kind: str, shape: tuple[int, int], random: np.random.Generator) -> np.ndarray:
    def field(*scale: float) -> np.ndarray:
        return smooth_field(shape, scale, random)

    z, x = np.indices(shape) * 1.0
    age = z + 4 * field(40, 25) * np.minimum(z / 10, 1)
    for place in random.uniform(0.15, 0.85, 3 * (kind == "faults")) * shape[1]:
        age += random.uniform(-6, 6) * (x - place > random.uniform(-1, 1) * z) * (z > 6)
    beds = np.repeat(random.standard_normal(200), random.integers(2, 8, 200))
    velocity = 1700 + random.uniform(0.6, 1.1) * CELL * np.maximum(age, 0) * min(1, 70 / shape[0])
    velocity *= 1 + (0.06 if kind in ("layers", "faults") else 0.025) * beds[(age + 50).astype(int)]
    if kind == "lenses":
        velocity *= 1 + 0.09 * np.tanh(2 * field(4, 10))
    if kind == "salt":
        body = np.hypot((x / shape[1] - 0.5) / 0.2, (z / shape[0] - 0.45) / 0.14)
        velocity[body + 0.15 * field(6, 8) < 1] = 4400.0
    return np.maximum(velocity, SLOWEST)
