"""Writing an example into a folder."""

from importlib import resources
from pathlib import Path

import numpy as np

from parwri.errors import InputError
from parwri.examples import earths

EXAMPLES = {
    "salt": earths.salt,
    "salt-3d": earths.salt_3d,
    "box": earths.box,
    "inclusion": earths.inclusion,
    "north-sea": earths.north_sea,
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
