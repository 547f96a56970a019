"""A coarse mesh's error in 3D, where the job's grid is too dear to ask about every model."""

from parwri.arrays import Complex
from parwri.inputs.earth import Earth
from parwri.physics.gathers import Spectra
from parwri.physics.mesh import Mesh
from parwri.planning.cluster import Cluster


def start_defect(
    cluster: Cluster, earth: Earth, spectra: Spectra, mesh: Mesh, full: Mesh
) -> Complex:
    """(nf, n): what the unit data on `mesh` lack of those on the `full` one, in the job's start.

    A mesh errs most near the stations and in its absorbing layers, and there alike for any model.
    Collective.
    """
    exact, coarse = (
        cluster.unit_data(earth.acoustics(each, earth.start), spectra, earth.start, keep=True)
        for each in (full, mesh)
    )
    return exact - coarse
