"""This package is a multifrontal LU solver, with dense fronts on the grid's nested dissection."""
