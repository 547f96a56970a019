"""One gradient of a node survey at one frequency, by parwri and by time stepping in Devito.

Devito is no dependency of parwri: install it anywhere, and name that Python in DEVITO_PYTHON. Both
programs get one core, single precision, a free surface and a constant density. Two errors are
measured: against the exact data of a half-space of water, and what the time window or the absorbing
layers cut off in the real earth. parwri runs on its defaults, and Devito on the cheapest settings
that keep both under parwri's larger one.
"""

import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

SHAPE, SPACING, FREQUENCY = (24, 51, 51), 60.0, 5.0
WATER = 1500.0
PEAK = 1.3 * FREQUENCY  # Hz, of the time-domain source


def earth() -> np.ndarray:
    """Water over a gradient and a fast basement, (z, y, x)."""
    z = SPACING * np.arange(SHAPE[0])
    column = np.select([z < 210, z < 1150], [WATER, 1750 + 1.1 * (z - 210)], 3500.0)
    return np.broadcast_to(column[:, None, None], SHAPE).copy()


def carpet(depth: float, first: float, count: int) -> np.ndarray:
    axis = np.linspace(first, 3000 - first, count)
    return np.array([(depth, y, x) for y in axis for x in axis])


NODES, SHOTS = carpet(209.0, 250.0, 7), carpet(9.0, 60.0, 33)
PROBE = NODES[8]  # off the middle, so that it has long offsets


def miss(found: np.ndarray, wanted: np.ndarray) -> float:
    """Relative, with every trace counted alike."""
    size = np.linalg.norm(SHOTS - PROBE, axis=1) ** 2  # as a dipole's field falls
    return float(np.linalg.norm(size * (found - wanted)) / np.linalg.norm(size * wanted))


def exact_in_water() -> np.ndarray:
    k, mirrored = 2 * np.pi * FREQUENCY / WATER, PROBE * [-1, 1, 1]
    r, ghost = (np.linalg.norm(SHOTS - point, axis=1) for point in (PROBE, mirrored))
    return (np.exp(1j * k * r) / r - np.exp(1j * k * ghost) / ghost) / (4 * np.pi)


# ---- Devito


def sincs(points: np.ndarray, spacing: float, origin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's node, and Kaiser-windowed weights along each axis, folded at the surface."""
    place = (points - origin) / spacing
    node = np.floor(place).astype(int)
    node[:, 0] = np.maximum(node[:, 0], 3)
    near = node[:, :, None] + np.arange(-3, 5)

    def weights(x: np.ndarray) -> np.ndarray:
        window = np.i0(6.31 * np.sqrt(np.maximum(1 - (x / 4) ** 2, 0))) / np.i0(6.31)
        return np.sinc(x) * window * (np.abs(x) < 4)

    found = weights(near - place[:, :, None])
    found[:, 0] -= weights(near[:, 0] + place[:, :1])
    return node, found


class Stepper:
    """The field at one frequency of one source, summed on the fly.

    The absorbing layers are `pad` cells of a sponge. The time step is the largest stable one, and
    its dispersion is taken out exactly, by asking for the frequency that the stepping sees.
    """

    def __init__(self, velocity: np.ndarray, order: int, pad: int, dt: float) -> None:
        import devito as dv

        self.pad, self.dt, half = pad, dt, order // 2
        padded = np.pad(velocity, [(0, pad), (pad, pad), (pad, pad)], "edge")
        self.origin = -SPACING * np.array([0, pad, pad])
        self.grid = grid = dv.Grid(padded.shape, tuple(SPACING * (np.array(padded.shape) - 1)))
        self.u = u = dv.TimeFunction(name="u", grid=grid, time_order=2, space_order=order)
        names = "gain", "keep", "cosine", "sine"
        gain, keep, *self.sums = (dv.Function(name=n, grid=grid, space_order=0) for n in names)
        depths = [
            np.maximum(np.maximum(pad * bool(axis) - index, index - (n - 1 - pad)), 0) / pad
            for axis, (n, index) in enumerate(
                zip(padded.shape, np.indices(padded.shape), strict=True)
            )
        ]
        loss = 6 * padded / (pad * SPACING) * sum(depth**2 for depth in depths) * dt
        gain.data[:], keep.data[:] = (padded * dt) ** 2, 1 / (1 + loss)
        self._gain, t = np.array(gain.data), grid.stepping_dim
        step = keep * (2 * u - 2 * u.backward + gain * u.laplace) + u.backward
        _, y, x = grid.dimensions
        mirror = [dv.Eq(u[t + 1, -i, y, x], -u[t + 1, i, y, x]) for i in range(1, half + 1)]
        self._stepping = [dv.Eq(u.forward, step), dv.Eq(u[t + 1, 0, y, x], 0), *mirror]
        self.omega = 2 / dt * np.arcsin(np.pi * FREQUENCY * dt)

    def operator(self, seconds: float) -> Callable[[], np.ndarray]:
        """Makes the field of the `PROBE`."""
        import devito as dv

        grid, dt, count = self.grid, self.dt, round(seconds / self.dt)
        t = dt * np.arange(count)
        square = (np.pi * PEAK * (t - 1.2 / PEAK)) ** 2
        pulse = (1 - 2 * square) * np.exp(-square)
        scale = np.sum(pulse * np.exp(1j * self.omega * t)) * SPACING**3
        (node,), (weights,) = sincs(PROBE[None], SPACING, self.origin)
        near = node + np.indices((8, 8, 8)).reshape(3, -1).T - 3
        strengths = np.einsum("z,y,x->zyx", *weights).ravel() * self._gain[tuple(near.T)]
        sources = dv.SparseTimeFunction(name="s", grid=grid, npoint=len(near), nt=count)
        sources.coordinates.data[:], sources.data[:] = SPACING * near, np.outer(pulse, strengths)
        # The sums need only sample the source's band.
        every = max(int(1 / (dt * (FREQUENCY + 2.5 * PEAK))), 1)
        seldom = dv.ConditionalDimension("seldom", parent=grid.time_dim, factor=every)
        phase = float(self.omega * dt) * grid.time_dim
        sums = [
            dv.Eq(total, total + turn(phase) * self.u, implicit_dims=seldom)
            for total, turn in zip(self.sums, (dv.cos, dv.sin), strict=True)
        ]
        injection = sources.inject(self.u.forward, sources)
        operator = dv.Operator([self._stepping[0], injection, *self._stepping[1:], *sums])

        def field() -> np.ndarray:
            for each in (self.u, *self.sums):
                each.data_with_halo[:] = 0
            operator.apply(time_M=count - 2, autotune="off")
            return (self.sums[0].data + 1j * self.sums[1].data) * every / scale

        return field

    def read(self, field: np.ndarray, points: np.ndarray) -> np.ndarray:
        node, weights = sincs(points, SPACING, self.origin)
        z, y, x = (node[:, axis, None] + np.arange(-3, 5) for axis in range(3))
        around = np.asarray(field)[z[:, :, None, None], y[:, None, :, None], x[:, None, None, :]]
        return np.einsum("nzyx,nz,ny,nx->n", around, *weights.transpose(1, 0, 2))


def with_devito(limit: float) -> dict:
    """The cheapest settings within the `limit`, and their seconds for one node's gradient."""
    velocity = earth()

    def data(model: np.ndarray, order: int, pad: int, seconds: float) -> np.ndarray:
        dt = (0.48 if order <= 6 else 0.44) * SPACING / model.max()
        stepper = Stepper(model, order, pad, dt)
        return stepper.read(stepper.operator(seconds)(), SHOTS)

    water = np.full(SHAPE, WATER)
    for pad, order in itertools.product((6, 8, 10, 14, 20), (4, 6, 8)):
        if (error := miss(data(water, order, pad, 4.0), exact_in_water())) <= limit:
            break
    whole = data(velocity, order, pad, 16.0)
    for seconds in (3.0, 4.0, 5.0, 6.0, 8.0, 12.0):
        if (cut := miss(data(velocity, order, pad, seconds), whole)) <= limit:
            break
    stepper = Stepper(
        velocity, order, pad, (0.48 if order <= 6 else 0.44) * SPACING / velocity.max()
    )
    forward, times = stepper.operator(seconds), []
    for _ in range(3):
        began = time.perf_counter()
        forward()
        times.append(time.perf_counter() - began)
    settings = f"order {order}, {pad} cells of sponge, {seconds:g} s"
    each = 2 * min(times)  # in Devito's favour: the adjoint run has a thousand sources to inject
    return {"settings": settings, "error": error, "cut off": cut, "first": 0.0, "each": each}


# ---- parwri


def with_parwri() -> dict:
    import bench  # noqa: F401, for its single thread

    from parwri.earth.grid import Grid
    from parwri.earth.medium import KolskyFutterman, Medium
    from parwri.earth.mesh import Mesh
    from parwri.parallel.comm import Comm
    from parwri.parallel.layout import Layout
    from parwri.physics.acoustic.physics import AcousticEquation
    from parwri.simulation.direct.engine import EnginePool, SolvePlan
    from parwri.simulation.direct.simulation import DirectSimulation
    from parwri.solvers.choice import choose_backend
    from parwri.survey.gathers import Spectra
    from parwri.survey.geometry import Survey
    from parwri.timing import clock

    spectra = Spectra.zeros(
        Survey.of_mask(NODES, SHOTS), np.array([FREQUENCY]), np.zeros(1), Comm()
    )
    plan = SolvePlan(Layout(1, 1, 1), block=64, store=True, keep=True, single=True)

    def gradient(velocity: np.ndarray, pml: int) -> tuple[np.ndarray, float, float]:
        """Return the `PROBE`'s data, and the seconds of the factorization and of each node."""
        mesh = Mesh(Grid(SHAPE, (SPACING,) * 3, (0.0,) * 3), SHAPE, pml, True)
        equation = AcousticEquation(mesh, (1400.0, 4000.0))
        medium = Medium.of(velocity**-2, None, KolskyFutterman(2 * np.pi * FREQUENCY))
        engines = EnginePool(Comm(), choose_backend("fronts", {}))
        with engines.start(equation.shape, plan, 1) as engine:
            simulation = DirectSimulation(engine, equation, spectra, lambda: 0.0, iterating=True)
            jacobian = simulation.linearize(medium, ["m"], np.ones(SHAPE, bool))
            before = clock.read()
            data = jacobian.data(0)
            jacobian.adjoint([(0, data)])
            spent = {name: t - before[name] for name, t in clock.read().items()}
        engines.close()
        first = spent.pop("factorization")
        return data.reshape(len(NODES), -1)[8], first, sum(spent.values()) / len(NODES)

    error = miss(gradient(np.full(SHAPE, WATER), 6)[0], exact_in_water())
    data, first, each = gradient(earth(), 6)
    cut, settings = miss(data, gradient(earth(), 9)[0]), "6 absorbing cells"
    return {"settings": settings, "error": error, "cut off": cut, "first": first, "each": each}


def compared() -> list[dict]:
    import bench

    parwri, rows = with_parwri(), []
    with tempfile.TemporaryDirectory() as cache:
        python = os.environ.get("DEVITO_PYTHON", sys.executable)
        settings = {"DEVITO_LANGUAGE": "C", "DEVITO_LOGGING": "ERROR", "TMPDIR": cache}
        line = [
            python,
            str(Path(__file__).resolve()),
            "--devito",
            str(max(parwri["error"], parwri["cut off"])),
        ]
        devito = json.loads(subprocess.check_output(line, env=bench.ENVIRONMENT | settings))
    even = parwri["first"] / (devito["each"] - parwri["each"])
    for name, row in (("parwri", parwri), ("Devito", devito)):
        first, each = row.pop("first"), row.pop("each")
        times = {"seconds first": first, "for each node": each}
        wins = f"{'over' if name == 'parwri' else 'under'} {even:.1f} nodes"
        rows.append({"program": name} | row | times | {"49 nodes": first + 49 * each, "wins": wins})
    return rows


if __name__ == "__main__":
    if sys.argv[1:2] == ["--devito"]:
        print(json.dumps(with_devito(float(sys.argv[2]))))
    else:
        import bench

        bench.main(__doc__, {"nodes": compared})
