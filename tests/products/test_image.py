"""Migration of a flat reflector's exact echo."""

import h5py
import numpy as np
import pytest
import records
from helpers import cli
from records import SPEED

import parwri

DEPTH, CELL = 462.0, 25.0
SX, GX = (x.ravel() for x in np.meshgrid(np.arange(60.0, 1200, 90), np.arange(20.0, 1200, 40)))


def echoes(folder, strength, **tables):
    """A change of density alone reflects all angles alike, as from a mirrored source."""
    direct, echo = (records.pressure(distance=np.hypot(GX - SX, z)) for z in (20, 2 * DEPTH - 120))
    places = {"sx": 10 * SX, "gx": 10 * GX, "gelev": -700}
    path = records.segy(folder / "shots.sgy", direct + strength * echo, **places)
    job = records.job(path, measure=False, condition=False)
    job["grid"]["nz"] = 29
    job["stage"] = [{"frequencies": [6.0, 10.0], "iterations": 1, "method": "fwi"}]
    job["model"]["bounds"] = [SPEED - 0.1, SPEED + 0.1]
    parwri.invert(job | tables, output=folder / "run")
    return folder / "run"


def peak(columns, axis=0):
    """The depth of the greatest value, between the nodes."""
    columns = np.moveaxis(columns, axis, 0)
    top = 8 + columns[8:-3].argmax(axis=0)
    above, at, under = (np.take_along_axis(columns, top[None] + i, 0)[0] for i in (-1, 0, 1))
    return CELL * (top + (above - under) / (above - 2 * at + under) / 2)


def back_project(run, name, *options):
    paths = run / f"{name}.npy", run / f"{name}.h5"
    assert cli("image", run, "--output", paths[0], "--gathers", paths[1], *options) == 0
    with h5py.File(paths[1]) as file:
        return np.load(paths[0]), file["gathers"][:], file.attrs["flatness"]


def test_a_flat_reflector_lies_at_its_depth_and_a_slow_start_bends_its_gathers(tmp_path):
    run = echoes(tmp_path, 0.1)
    image, gathers, flatness = back_project(run, "right", "--figure", tmp_path / "image.png")
    assert np.abs(peak(image[:, 10:39]) - DEPTH).max() < CELL / 2
    assert image.max() == pytest.approx(1)
    assert np.ptp(image[:, 14:35].max(axis=0)) < 0.2
    # The nearest range is the least exact, since the direct wave leaves most in it.
    assert peak(gathers[0, :, 24]) == pytest.approx(DEPTH, abs=0.6 * CELL)
    assert peak(gathers[1:5, :, 24], 1) == pytest.approx(DEPTH, abs=CELL / 4)
    assert (tmp_path / "image.png").stat().st_size > 10_000

    with h5py.File(run / "result.h5", "r+") as file:
        file["start/velocity"][5:] *= 0.85
    image, gathers, bent = back_project(run, "slow", "--model", "start")
    near, far = peak(gathers[[0, 5], :, 24], 1)
    assert far < near - CELL / 2 < DEPTH - 2 * CELL
    assert bent < flatness - 0.03


def test_a_soft_reflector_is_a_trough_in_another_band(tmp_path):
    image = back_project(echoes(tmp_path, -0.1), "soft", "--band", 5, 13)[0]
    assert np.abs(peak(-image[:, 10:39]) - DEPTH).max() < CELL / 2


def test_a_flat_reflector_lies_at_its_depth_in_3d(tmp_path):
    stations = np.stack(np.meshgrid(50.0, *[np.linspace(20, 680, 9)] * 2), -1).reshape(-1, 3)
    shots, frequency = (
        stations[[20, 22, 24, 38, 40, 42, 56, 58, 60]] - [20, 0, 0],
        np.arange(3.0, 11.1),
    )
    apart = np.linalg.norm(shots[:, None, 1:] - stations[:, 1:], axis=-1)
    direct, echo = (np.hypot(apart, z) for z in (20, 2 * 240 - 80))
    k = 2 * np.pi * frequency[:, None, None] / SPEED
    values = (np.exp(1j * k * direct) / direct + 0.1 * np.exp(1j * k * echo) / echo) / 4 / np.pi
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file.update({"frequency": frequency, "data": values})
        for name, points in (("source", shots), ("receiver", stations)):
            file.update({f"{name}_{axis}": x for axis, x in zip("zyx", points.T, strict=True)})
    job = records.job(tmp_path / "data.h5", measure=False, condition=False)
    job["grid"] = {"dx": 50.0, "dy": 50.0, "dz": CELL, "nx": 15, "ny": 15, "nz": 16, "pml": 4}
    job["model"]["bounds"] = [SPEED - 0.1, SPEED + 0.1]
    job["stage"] = [{"frequencies": 5.0, "iterations": 1, "method": "fwi"}]
    parwri.invert(job | {"survey": {"wavelet": "impulse"}}, output=tmp_path / "run")
    image = back_project(tmp_path / "run", "cube", "--band", 5, 8)[0]
    assert peak(image[:, 6:9, 6:9]) == pytest.approx(240, abs=CELL / 2)


def test_damping_leaves_a_deep_reflector_as_strong_as_it_is_undamped(tmp_path):
    paths = (np.hypot(GX - SX, z) for z in (20, 2 * 300 - 120, 2 * 750 - 120))
    direct, shallow, deep = (records.pressure(distance=path)[:, :300] for path in paths)
    places = {"sx": 10 * SX, "gx": 10 * GX, "gelev": -700}
    path = records.segy(tmp_path / "shots.sgy", direct + 0.1 * (shallow + deep), **places)
    job, ratios = records.job(path, measure=False, condition=False), []
    job["grid"]["nz"], job["model"]["bounds"] = 38, [SPEED - 0.1, SPEED + 0.1]
    for name, keys in (("default", {}), ("undamped", {"time_damping": 0.0})):
        job["stage"] = [{"frequencies": [6.0, 10.0], "iterations": 1, "method": "fwi", **keys}]
        parwri.invert(job, output=tmp_path / name)
        column = back_project(tmp_path / name, "image")[0][:, 20:29].mean(axis=1)
        ratios.append(column[30] / column[12])
    assert ratios[0] != ratios[1] and ratios[0] == pytest.approx(ratios[1], rel=0.2)
