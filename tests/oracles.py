"""Differences and total variation in CVXPY, written without the package."""

import cvxpy as cp
import numpy as np


def differences(v, spacing):
    """Along z and along x, each flat and padded with zeros."""
    nz, nx = v.shape
    down = cp.vstack([(v[1:] - v[:-1]) / spacing[0], np.zeros((1, nx))])
    across = cp.hstack([(v[:, 1:] - v[:, :-1]) / spacing[1], np.zeros((nz, 1))])
    return cp.vstack([cp.vec(down, order="C"), cp.vec(across, order="C")])


def total_variation(v, spacing, weight=1.0):
    return cp.sum(cp.multiply(np.ravel(weight), cp.norm(differences(v, spacing), axis=0)))
