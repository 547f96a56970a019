"""MUMPS through PETSc, on one rank or across a group of ranks."""

from collections.abc import Mapping

from parwri.errors import RunError
from parwri.parallel.comm import Comm
from parwri.solvers.petsc_direct import PetscDirect
from parwri.timing import clock

_TUNING = {
    "mat_mumps_icntl_7": 4,  # PORD, the best ordering that every build has
    "mat_mumps_icntl_6": 0,  # no matching or scaling: they cost a sixth of each solve
    "mat_mumps_icntl_8": 0,
    "mat_mumps_icntl_27": 128,  # right-hand sides in one sweep over the factors
    "mat_mumps_icntl_20": 0,  # the distributed right-hand side crashes some builds
}
_DEFINITE = {"mat_mumps_cntl_1": 0.0}  # no pivoting
_WORKSPACE = "mat_mumps_icntl_14"  # per cent beyond the analysis's estimate
_TOO_LITTLE_WORKSPACE = (-8, -9, -11, -14, -15, -17, -20)
_RETRIES = 6
_CAUSES = {
    -6: "the matrix is singular",
    -10: "the matrix is singular",
    -13: "out of memory; use fewer ranks on each node, or larger solver groups",
    -90: "the out-of-core files could not be written",
}


class Mumps(PetscDirect):
    def __init__(
        self, group: Comm, definite: bool, options: Mapping[str, object], sparse_rhs: bool = False
    ) -> None:
        self._sparse_rhs = sparse_rhs
        super().__init__(
            group, {_WORKSPACE: 20, **_TUNING, **(_DEFINITE if definite else {}), **options}
        )

    def _factorize(self) -> None:
        for _ in range(_RETRIES):
            self._set_up("lu", "mumps")
            status, detail = (self._factors.getMumpsInfog(i) for i in (1, 2))
            if status >= 0:
                return
            self._drop_factors()  # a failed factor object cannot be used again
            if status not in _TOO_LITTLE_WORKSPACE:
                break
            clock.counts["workspace_retries"] += 1
            self._options[_WORKSPACE] = 2 * max(int(self._options[_WORKSPACE]), 20)
        cause = _CAUSES.get(status, "see the MUMPS manual")
        raise RunError(
            f"MUMPS could not factorize: INFOG(1) = {status}, INFOG(2) = {detail}: {cause}"
        )

    def _takes_sparse(self) -> bool:
        """Point sources let MUMPS skip most of the forward sweep."""
        return self._sparse_rhs

    def _transpose(self, transposed: bool) -> None:
        self._factors.setMumpsIcntl(9, int(not transposed))  # petsc4py has no blocked call for it

    def _check_solve(self) -> None:
        if (status := self._factors.getMumpsInfog(1)) < 0:
            raise RunError(f"MUMPS could not solve: INFOG(1) = {status}")
