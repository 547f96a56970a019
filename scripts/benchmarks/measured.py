"""Jobs for published microwave, radar and ultrasound data. scripts/public.toml has the credits."""

import bench
import h5py
import numpy as np
from scipy.constants import c as LIGHT
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.special import hankel1

import parwri

# The file; the count and radius (m) of the sources' and the receivers' circles; the grid's nodes
# and spacing; and the discs as (z, x, radius, permittivity). The rods' centres come from a
# back-projection of the data, since they stood up to 13 mm from their drawn places.
FRESNEL = {
    "foam": (
        "FoamDielIntTM.exp",
        ((8, 1.67), (360, 1.67)),
        (381, 0.009),
        ((0, 0, 0.04, 1.45), (0, -0.005, 0.0155, 3.0)),
    ),
    "rods": (
        "twodielTM_8f.txt",
        ((36, 0.72), (72, 0.76)),
        (201, 0.008),
        ((0.0469, -0.0024, 0.015, 3.0), (-0.0442, -0.0125, 0.015, 3.0)),
    ),
}
HOLES = 2.849  # m between the radar's boreholes


def _on_circle(angle: np.ndarray, radius: float) -> np.ndarray:
    return radius * np.column_stack([np.sin(angle), np.cos(angle)])


def _square(nodes: int, h: float) -> tuple[dict, np.ndarray]:
    """A grid about the origin, and its nodes' (z, x)."""
    corner = -h * (nodes // 2)
    table = {"dx": h, "dz": h, "x0": corner, "z0": corner, "nx": nodes, "nz": nodes}
    return table, corner + h * np.indices((nodes, nodes))


def _apart(sources: np.ndarray, receivers: np.ndarray) -> np.ndarray:
    return np.linalg.norm(sources[:, None] - receivers, axis=2)


def fresnel(name: str) -> tuple[dict, parwri.Data]:
    """The scattered field, calibrated on the opposite antenna, is added to a line source's."""
    file, circles, (nodes, h), discs = FRESNEL[name]
    rows = np.loadtxt(bench.public_data() / "recorded/fresnel" / file)
    rows = rows[rows[:, 2] <= 4]
    sources, receivers = (_on_circle(np.arange(n) * 2 * np.pi / n, r) for n, r in circles)
    frequency, which = np.unique(1e9 * rows[:, 2], return_inverse=True)
    fields = np.zeros((len(frequency), len(sources), len(receivers), 2), complex)
    fields[which, *(rows[:, :2].T.astype(int) - 1)] = rows[:, 3::2] - 1j * rows[:, 4::2]
    (total, incident), distance = np.moveaxis(fields, 3, 0), _apart(sources, receivers).clip(h)
    ideal = 0.25j * hankel1(0, np.multiply.outer(2 * np.pi * frequency / LIGHT, distance))
    facing = distance.argmax(axis=1)[None, :, None]
    gain = np.take_along_axis(ideal, facing, 2) / np.take_along_axis(incident, facing, 2)
    values, some = ideal + gain * (total - incident), slice(None, None, len(receivers) // 72)
    data = parwri.Data(
        values[..., some], frequency, sources, receivers[some], incident[0, :, some] != 0
    )
    (grid, (z, x)), shifts = _square(nodes, h), np.linspace(-0.4, 0.4, 5) * h
    permittivity = np.mean(
        [
            np.select(
                [np.hypot(z + dz - cz, x + dx - cx) <= r for cz, cx, r, _ in discs[::-1]],
                [disc[3] for disc in discs[::-1]],
                1.0,
            )
            for dz in shifts
            for dx in shifts
        ],
        axis=0,
    )
    model = {"start": LIGHT, "true": LIGHT / np.sqrt(permittivity), "bounds": [1.5e8, LIGHT]}
    return {
        "grid": grid,
        "model": model | {"fixed": np.maximum(abs(z), abs(x)) > 0.1},
        "survey": {"wavelet": "impulse"},
        "stage": [{"frequencies": frequency, "batch": 1, "iterations": 15}],
    }, data


def ring() -> tuple[dict, parwri.Data]:
    """Every fourth element transmits. They stood on the nodes of a grid of 0.3 mm."""
    with h5py.File(bench.public_data() / "recorded/ring/RecordedData.mat") as file:
        angle = np.arctan2(file["y_circ"], file["x_circ"]).ravel()
        pairs, speed = file["REC_DATA"][()].T.squeeze(), file["C"][()].T
    elements = 0.3e-3 * np.rint(_on_circle(angle, 366))
    values, sources = (pairs["real"] - 1j * pairs["imag"])[None, ::4], elements[::4]
    grid, place = _square(301, 0.8e-3)
    true = map_coordinates(
        gaussian_filter(speed, 0.8), place / 0.3e-3 + 400, order=1, mode="nearest"
    )
    return {
        "grid": grid,
        "model": {"start": 1500.0, "true": true, "bounds": [1400.0, 1650.0]},
        "stage": [{"frequencies": [350e3], "iterations": 15}],
    }, parwri.Data(values, [350e3], sources, elements, _apart(sources, elements) > 0.02)


def _panel() -> tuple[np.ndarray, ...]:
    """The antennas' depths (m), the authors' pick (s) and the samples of each picked trace."""
    folder = bench.public_data() / "recorded/radar"
    samples = np.fromfile(folder / "t0302.rd3", "<i2").reshape(-1, 550).astype(float)
    depths = np.hstack(
        [
            np.linspace([held, begin], [held, end], int(last - first) + 1).T
            for first, last, begin, end, held in np.loadtxt(folder / "t0302.tlf")[:, :5]
        ]
    )
    depths += 0.665 - np.array([[0.13], [0.16]])  # to the antenna's middle, less the collar
    picks = np.loadtxt(folder / "t0302_tt.dat")
    picks = picks[np.argsort(picks[:, 0])]
    trace = picks[:, 0].astype(int) - 1
    deep = depths[:, trace].min(axis=0) > 2.5
    return *depths[:, trace[deep]], 1e-9 * picks[deep, 1], samples[trace[deep]]


def radar() -> tuple[dict, parwri.Data]:
    """The picks give the constant start, and nothing else."""
    zs, zr, picks, samples = _panel()
    t, fired, frequency = 0.48962e-9 * np.arange(550), 7e-9, np.linspace(30e6, 80e6, 6)
    samples = (samples - samples[:, :20].mean(axis=1, keepdims=True)) * np.sqrt((t - fired).clip(0))
    shots, shot = np.unique(zs.round(2), return_inverse=True)
    stations, station = np.unique(np.rint(zr / 0.05) * 0.05, return_inverse=True)
    values = np.zeros((len(frequency), len(shots), len(stations)), complex)
    values[:, shot, station] = t[1] * np.exp(2j * np.pi * frequency[:, None] * t) @ samples.T
    ends = (np.column_stack([z, 0 * z + x]) for z, x in ((shots, 0), (stations, HOLES)))
    start = float(f"{np.median(np.hypot(HOLES, zr - zs) / (picks - fired)):.4g}")
    return {
        "grid": {"dx": 0.1, "dz": 0.1, "nx": 41, "nz": 141, "x0": -0.5, "z0": 1.5},
        "model": {"start": start, "start_alpha": 0.15, "bounds": [6e7, 1.3e8]},
        "stage": [{"frequencies": frequency, "batch": 2, "iterations": 15}],
    }, parwri.Data(values, frequency, *ends, values[0] != 0)


def pick_scatter(result: parwri.Result, velocity: np.ndarray) -> float:
    """The standard deviation (ns) of straight-ray times less the radar panel's picks."""
    (zs, zr, picks, _), along = _panel(), np.linspace(0, 1, 60)[:, None]
    path = np.broadcast_arrays(zs + along * (zr - zs), along * HOLES)
    nodes = [(x - x0) / h for x, x0, h in zip(path, result.origin, result.spacing, strict=True)]
    times = np.hypot(HOLES, zr - zs) * map_coordinates(1 / velocity, nodes, order=1).mean(axis=0)
    return 1e9 * float(np.std(times - picks))
