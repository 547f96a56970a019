"""The objectives of FWI and WRI between a start and the truth, on the North Sea example.

Figure 4 and eq. 22 of Aghamiry, Gholami and Operto (2020): v = v_true + a² (v_start − v_true), and
α likewise with b. The start is the example's smoothed model, or a gradient that is far too slow.
"""

from functools import partial

import bench
import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import minimum_filter
from scipy.sparse.linalg import splu

from parwri.earth.medium import Medium
from parwri.inputs.problem import prepare
from parwri.planning.plan import Meshes

FREQUENCY, PENALTY, START_ALPHA = 3.0, 1e-3, 0.004


def landscape(start: str) -> list[dict]:
    job = bench.example("north-sea")
    if start == "gradient":
        job["model"]["start"] = {"profile": [[75.0, 1500.0], [2600.0, 2400.0]]}
    problem = prepare(job, inverting=True)
    earth, omega = problem.earth, 2 * np.pi * FREQUENCY
    true, survey = earth.true, problem.survey
    mesh = Meshes.of(earth, coarsen=True).matched(FREQUENCY)
    operator = earth.equation(mesh, true).operator(omega)
    sources, sampling = operator.stations(survey)
    observe = (sampling @ operator.mass.sparse()).T.toarray().astype(complex)

    def model(a: float, b: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the data (nr, ns), and the covariance K = P G Gᴴ Pᴴ."""
        v = true.velocity + a**2 * (earth.start.velocity - true.velocity)
        medium = Medium.of(v**-2, true.alpha + b**2 * (START_ALPHA - true.alpha), true.law)
        factors = splu(operator.assemble(medium).sparse().T.tocsc())
        green = factors.solve(observe)
        return (sources @ green).T, green.T @ green.conj()

    data, covariance = model(0, 0)
    penalty = PENALTY * np.linalg.norm(covariance, 2)
    a, b = np.linspace(0, 1, 26), np.linspace(0, 1, 5)
    values = np.zeros((2, len(b), len(a)))
    for i, j in np.ndindex(values.shape[1:]):
        predicted, covariance = model(a[j], b[i])
        r = data - predicted
        # With the wavefield eliminated, WRI weights FWI's residual by λ (K + λI)⁻¹.
        weighted = penalty * np.linalg.solve(covariance + penalty * np.eye(len(r)), r)
        values[:, i, j] = np.vdot(r, r).real, np.vdot(r, weighted).real

    figure, rows = Figure(figsize=(11, 4.5), layout="constrained"), []
    for k, (name, quarter) in enumerate(zip(("FWI", "WRI"), values, strict=True)):
        whole = np.pad(quarter / quarter.max(), [(len(b) - 1, 0), (len(a) - 1, 0)], "reflect")
        axes = figure.add_subplot(1, 2, k + 1, projection="3d", title=name, xlabel="a", ylabel="b")
        axes.plot_surface(
            *np.meshgrid(np.r_[-a[:0:-1], a], np.r_[-b[:0:-1], b]), whole, cmap="viridis"
        )
        minima = np.sum(quarter == minimum_filter(quarter, 3, mode="nearest"))
        rows.append({"objective": name, "minima for a, b in [0, 1]": int(minima)})
    figure.savefig(bench.fresh(f"landscape-{start}") / "landscape.png")
    return rows


if __name__ == "__main__":
    bench.main(__doc__, {start: partial(landscape, start) for start in ("smoothed", "gradient")})
