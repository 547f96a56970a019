"""The wavefield step against a dense least-squares solve."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import LAW, crosswell, reconstruction_of, relative, simulation_of
from scipy.linalg import block_diag

from parwri.earth.medium import Medium

PENALTY = 3e4


def both_ways(mesh, observed):
    """The wavefields (3, nodes) and wavelets of the reconstruction, and those of least squares.

    Those solve [P B, c; √λ A, √λ δ] [w; wavelet] ≈ [d; √λ dual] for all three shots together.
    """
    medium = Medium.of(np.full(mesh.grid.shape, 2000.0**-2), None, LAW)
    dual = np.random.default_rng(0).normal(0, 1e-6, (3, mesh.size, 2)).view(complex)[..., 0]
    with simulation_of(mesh, observed.spectra) as simulation:
        (freq,), [[acquisition]] = observed.slices(simulation), simulation.acquisitions
        solver = reconstruction_of(freq, acquisition, medium, PENALTY)
        blocks = solver.wavefields(freq.data, freq.weight, lambda _, block: dual[block].T.copy())
        found = np.hstack([block.w for block in blocks]).T
    root, unknown = np.sqrt(PENALTY), observed.signature.unknown
    sampling = acquisition.with_mass(acquisition.sampling[:]).toarray()
    matrix, systems = root * acquisition.operator.assemble(medium).sparse().toarray(), []
    for shot in range(3):
        live, point = freq.local.shot == shot, acquisition.points[[shot]].toarray()[0]
        q, r = np.linalg.qr(np.vstack([sampling[freq.local.receiver[live]], matrix]))
        source = np.concatenate([freq.correction[live], -root * point])
        systems.append((q, r, source, np.concatenate([freq.data[live], root * dual[shot]])))
    # With the wavefields projected out, the wavelets are left.
    sources, rights = ([x[i] - x[0] @ (x[0].conj().T @ x[i]) for x in systems] for i in (2, 3))
    wavelet = np.ones(3)
    if unknown != "nothing":
        columns = block_diag(*sources).T if unknown == "each" else np.concatenate(sources)[:, None]
        wavelet = wavelet * np.linalg.lstsq(columns, np.concatenate(rights), rcond=None)[0]
    rows = zip(systems, wavelet, strict=True)
    dense = [np.linalg.solve(r, q.conj().T @ (right - w * b)) for (q, r, b, right), w in rows]
    return (found, freq.wavelet), (np.array(dense), wavelet)


@pytest.mark.parametrize("wavelet", ["nothing", "shared", "each"])
def test_fixed_spread(wavelet):
    mesh, _, observed = crosswell(free_surface=True, wavelet=wavelet)
    observed = replace(observed, correction=np.random.default_rng(1).normal(0, 1e-3, (1, 21)) + 0j)
    found, expected = both_ways(mesh, observed)
    assert relative(found[0], expected[0]) < 1e-7
    assert found[1] == pytest.approx(expected[1], rel=1e-7)


@pytest.mark.parametrize("missing", [[2], [0, 1, 3, 4, 6]])
def test_a_missing_trace_is_left_out_and_not_fitted_as_zero(missing):
    mesh, _, observed = crosswell(missing=missing)
    found, expected = both_ways(mesh, observed)
    assert relative(found[0], expected[0]) < 1e-7
