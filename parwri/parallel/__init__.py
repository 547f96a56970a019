"""Ranks, their layout and their reductions. The only importer of mpi4py."""
