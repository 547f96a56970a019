"""From map coordinates to the grid's."""

import numpy as np

from parwri.arrays import Real
from parwri.job.data import DataTable
from parwri.physics.frame import MapFrame


def map_frame(points: Real, options: DataTable, ndim: int, notes: list[str]) -> MapFrame:
    """As the job states it, or for a line as its stations (n, 3) lie on the map."""
    north_east = points[:, 1:]
    origin = np.array(options.origin[::-1] if options.origin else (0.0, 0.0))
    angle = np.radians(90.0 if options.azimuth is None else options.azimuth)
    if ndim == 2 and options.azimuth is None:
        centre = north_east.mean(axis=0)
        north, east = np.linalg.eigh(np.cov((north_east - centre).T))[1][:, -1]
        if np.ptp(north_east[:, 0]) <= 0.01 * np.ptp(north_east[:, 1]):
            origin[0] = centre[0]  # a line along x keeps its x
        else:
            angle = np.arctan2(east, north) % np.pi
            along = np.array([np.cos(angle), np.sin(angle)])
            start = ((origin if options.origin else north_east) - centre) @ along
            origin = centre + along * np.min(start)
            notes.append(
                f"line fitted to the map coordinates: origin = [{origin[1]:.2f}, {origin[0]:.2f}], "
                f"azimuth = {np.degrees(angle):.4f}"
            )
    return MapFrame((float(origin[1]), float(origin[0])), float(np.degrees(angle)))


def to_grid(
    points: Real, frame: MapFrame, options: DataTable, ndim: int, notes: list[str]
) -> tuple[Real, Real]:
    """Map coordinates (n, 3) on the grid (n, ndim), and how far aside (m) each has lain in 2D."""
    x, y = frame.to_grid(points[:, :0:-1]).T
    if ndim == 2 and np.abs(y).max() > 1e-3:
        notes.append(f"largest distance from the line: {np.abs(y).max():.2f} m")
    local = np.stack([points[:, 0], x] if ndim == 2 else [points[:, 0], y, x], axis=1)
    if options.snap:
        local[:, 1:] = np.rint(local[:, 1:] / options.snap) * options.snap
    return np.round(local, 6) + 0.0, y * (ndim == 2)
