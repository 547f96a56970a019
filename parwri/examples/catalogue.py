"""Write an example job into a folder. Each builder returns its arrays by file name, in SI units."""

from importlib import resources
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

from parwri.arrays import Real
from parwri.errors import InputError

Arrays = dict[str, Real]


def salt() -> Arrays:
    """Build a salt pillow with a stem in folded sediments, 4.5 × 1.5 km at 25 m spacing."""
    z, x = 25.0 * np.indices((61, 181))
    start = 1500 + 1.3 * np.maximum(z - 100, 0)
    folded = z + 120 * np.exp(-(((x - 2250) / 900) ** 2)) * np.clip((z - 100) / 400, 0, 1)
    true = 1500 + (z > 100) * (1.3 * (folded - 100) + 70 * np.tanh(3 * np.sin(folded / 55)))
    top = 430 + 45 * np.sin(x / 210) + 330 * ((x - 2250) / 950) ** 4
    base = 830 - 120 * ((x - 2250) / 950) ** 2 + 300 * np.exp(-(((x - 2450) / 260) ** 2))
    true = np.where((z > top) & (z < base), 4500.0, np.maximum(true, 1500))
    return {"true.npy": true, "start.npy": start}


def salt_3d() -> Arrays:
    """Build a salt dome, 3 × 3 × 1.5 km at 50 m spacing."""
    z, y, x = 50.0 * np.indices((31, 61, 61))
    start = 1600 + 1.1 * z
    lobes = 1 + 0.12 * np.sin(3 * np.arctan2(y - 1500, x - 1500))
    radius = np.hypot((x - 1500) / 850, (y - 1500) / 650) * lobes
    true = np.where(radius**2 + ((z - 620) / 270) ** 2 < 1, 4200.0, start)
    return {"true.npy": true, "start.npy": start}


def box() -> Arrays:
    """Build the fast box of Aghamiry, Gholami and Operto (2019), section 3.2, at 10 m spacing."""
    z, x = 10.0 * np.indices((101, 151))
    start = 1500 + 2 * z
    true = np.where((abs(x - 750) <= 150) & (abs(z - 400) <= 100), 5000.0, start)
    return {"true.npy": true, "start.npy": start}


def inclusion() -> Arrays:
    """Build the inclusions of Aghamiry, Gholami and Operto (2020), section 3.1: 2 km at 20 m."""
    z, x = 20.0 * np.indices((101, 101))
    bar = (abs(x - 1000) <= 400) & (abs(z - 1000) <= 100)
    fast, lossy = (np.hypot(x - 1000, z - depth) <= 125 for depth in (1600, 400))
    side, near, far = np.arange(0, 2000, 40.0), np.zeros(50), np.full(50, 2000.0)
    ring = np.hstack([[side, near], [far, side], [2000 - side, far], [near, 2000 - side]]).T
    alpha = np.where(bar | lossy, 0.1, 0.01)
    true = 1500 - 200.0 * bar + 300.0 * fast
    return {"true.npy": true, "true_alpha.npy": alpha, "receivers.csv": ring}


def north_sea() -> Arrays:
    """Build soft sediments, a gas cloud and chalk under 70 m of water, 8 × 2.6 km at 25 m."""
    z, x = 25.0 * np.indices((105, 321))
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


def hammer() -> Arrays:
    """Build soil on rock under a hill, with a buried channel and a boulder, 72 × 22 m at 0.5 m."""
    z, x = 0.5 * np.indices((45, 145))
    surface = 3.2 - 3 * np.exp(-(((x - 46) / 13) ** 2))
    depth = np.maximum(z - surface, 0)
    rock = depth > 4 + 3 * np.exp(-(((x - 20) / 6) ** 2))
    boulder = np.hypot((x - 50) / 3, (depth - 2) / 1.2) < 1
    vs = np.where(rock | boulder, 290 + 9 * depth, 190 + 8 * depth)
    return {"true.npy": vs * (2.2 - 0.4 * rock), "true_vs.npy": vs, "surface.npy": surface[0]}


EXAMPLES = {
    "salt": salt,
    "salt-3d": salt_3d,
    "box": box,
    "inclusion": inclusion,
    "north-sea": north_sea,
    "hammer": hammer,
}


def write_example(name: str, folder: Path) -> list[Path]:
    """Write the example's models, job.toml and any variants of it, and return the job files."""
    if name not in EXAMPLES:
        raise InputError(f"there is no example {name!r}: choose from {', '.join(EXAMPLES)}")
    packaged = resources.files(__package__) / name
    jobs = sorted(packaged.iterdir(), key=lambda job: (job.name != "job.toml", job.name))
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
