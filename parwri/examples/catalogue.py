"""Writing an example into a folder.

Models made from formulas. Each function returns its arrays by file name, in SI units.
"""

from importlib import resources
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

from parwri.arrays import Real
from parwri.errors import InputError

Arrays = dict[str, Real]


def _coordinates(shape: tuple[int, ...], spacing: float) -> list[Real]:
    return list(np.indices(shape) * spacing)


def salt() -> Arrays:
    """A salt pillow with a stem, in folded sediments: 4.5 × 1.5 km at 25 m."""
    z, x = _coordinates((61, 181), 25.0)
    start = 1500 + 1.3 * np.maximum(z - 100, 0)
    folded = z + 120 * np.exp(-(((x - 2250) / 900) ** 2)) * np.clip((z - 100) / 400, 0, 1)
    true = 1500 + (z > 100) * (1.3 * (folded - 100) + 70 * np.tanh(3 * np.sin(folded / 55)))
    top = 430 + 45 * np.sin(x / 210) + 330 * ((x - 2250) / 950) ** 4
    base = 830 - 120 * ((x - 2250) / 950) ** 2 + 300 * np.exp(-(((x - 2450) / 260) ** 2))
    return {
        "true.npy": np.where((z > top) & (z < base), 4500.0, np.maximum(true, 1500)),
        "start.npy": start,
    }


def salt_3d() -> Arrays:
    """A salt dome: 3 × 3 × 1.5 km at 50 m."""
    z, y, x = _coordinates((31, 61, 61), 50.0)
    start = 1600 + 1.1 * z
    radius = np.hypot((x - 1500) / 850, (y - 1500) / 650) * (
        1 + 0.12 * np.sin(3 * np.arctan2(y - 1500, x - 1500))
    )
    return {
        "true.npy": np.where(radius**2 + ((z - 620) / 270) ** 2 < 1, 4200.0, start),
        "start.npy": start,
    }


def box() -> Arrays:
    """A fast box in a gradient, after Aghamiry, Gholami and Operto (2019), section 3.2: 10 m."""
    z, x = _coordinates((101, 151), 10.0)
    start = 1500 + 2 * z
    return {
        "true.npy": np.where((abs(x - 750) <= 150) & (abs(z - 400) <= 100), 5000.0, start),
        "start.npy": start,
    }


def inclusion() -> Arrays:
    """Two disks and a bar, after Aghamiry, Gholami and Operto (2020), section 3.1: 2 km at 20 m."""
    z, x = _coordinates((101, 101), 20.0)
    bar = (abs(x - 1000) <= 400) & (abs(z - 1000) <= 100)
    fast, lossy = (np.hypot(x - 1000, z - depth) <= 125 for depth in (1600, 400))
    side, near, far = np.arange(0, 2000, 40.0), np.zeros(50), np.full(50, 2000.0)
    ring = np.hstack([[side, near], [far, side], [2000 - side, far], [near, 2000 - side]]).T
    alpha = np.where(bar | lossy, 0.1, 0.01)
    return {
        "true.npy": 1500 - 200.0 * bar + 300.0 * fast,
        "true_alpha.npy": alpha,
        "receivers.csv": ring,
    }


def north_sea() -> Arrays:
    """Soft sediments, a gas cloud and chalk under 70 m of water: 8 × 2.6 km at 25 m."""
    z, x = _coordinates((105, 321), 25.0)
    dome = z + 200 * np.exp(-(((x - 4000) / 1500) ** 2)) * np.clip(z / 1400, 0, 1)
    true = 1600 + 0.6 * dome + 40 * np.tanh(3 * np.sin(dome / 45))
    cloud = np.hypot((x - 4000) / 900, (z - 850) / 300) < 1
    true -= cloud * (250 + 120 * np.tanh(3 * np.sin(dome / 35)))
    true = np.where(dome > 1500, 3400 - 0.5 * (dome - 1500), true)
    true = np.where(z > 2400, 3800, true)
    alpha = np.where(cloud, 0.025, 0.004 + 0.011 * (z < 350))
    water = z < 70
    start = gaussian_filter(np.where(water, 1600, true), (10, 40), mode="nearest")
    return {
        "true.npy": np.where(water, 1500.0, true),
        "start.npy": np.where(water, 1500.0, start),
        "true_alpha.npy": alpha * ~water,
    }


EXAMPLES = {
    "salt": salt,
    "salt-3d": salt_3d,
    "box": box,
    "inclusion": inclusion,
    "north-sea": north_sea,
}


def write_example(name: str, folder: Path) -> list[Path]:
    """Its models, job.toml, and any variants of that job. Returns the job files."""
    if name not in EXAMPLES:
        raise InputError(f"there is no example {name!r}: choose from {', '.join(EXAMPLES)}")
    jobs = sorted(
        (resources.files(__package__) / name).iterdir(),
        key=lambda job: (job.name != "job.toml", job.name),
    )
    arrays = EXAMPLES[name]()
    for path in (*(folder / job.name for job in jobs), *(folder / key for key in arrays)):
        if path.exists():
            raise InputError(f"{path} exists, and is not overwritten")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    for key, array in arrays.items():
        if key.endswith(".csv"):
            np.savetxt(folder / key, array, "%g", ",", header="x,z", comments="")
        else:
            np.save(folder / key, array)
    for job in jobs:
        (folder / job.name).write_bytes(job.read_bytes())
    return [folder / job.name for job in jobs]
