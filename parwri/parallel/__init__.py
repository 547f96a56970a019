"""This package lays out the ranks and communicates between them. No other imports mpi4py."""
