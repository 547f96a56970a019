"""CHOLMOD through PETSc: Hermitian Cholesky on one rank, which MUMPS does not offer."""

from parwri.errors import RunError
from parwri.solvers.petsc_direct import PetscDirect


class Cholmod(PetscDirect):
    def _transpose(self, transposed: bool) -> None:
        assert not transposed, "the normal equations are never transposed"

    def _factorize(self) -> None:
        self._matrix.setOption(self._petsc.Mat.Option.HERMITIAN, True)
        try:
            self._set_up("cholesky", "cholmod")
        except self._petsc.Error:
            self._drop_factors()
            raise RunError(
                "CHOLMOD could not factorize: the matrix is singular to working precision, or "
                'memory ran out. Try solver.form = "data-space".'
            ) from None
