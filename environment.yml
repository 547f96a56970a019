# PETSc with complex numbers, MUMPS and MPI, with no root and no compiler.
name: parwri
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - pip
  - mpi4py
  - petsc4py
  - petsc=*=*complex*
