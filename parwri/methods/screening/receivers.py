"""Receivers that are reversed, dead or uneven. Only one that several shots use can show that."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from parwri import tuning
from parwri.arrays import Array, Complex, Index, Mask, Real, rounded
from parwri.methods.screening.screen import Screen
from parwri.methods.screening.statistics import FEWEST, detrended, instrumental, scatter
from parwri.methods.screening.traces import find_outliers

# The tolerances of the factors' least squares: to decide, and to give the same on any rank count.
_ROUGHLY, _EXACTLY = 1e-3, 1e-10
_MOST_ITERATIONS = 500


def _agreement(screen: Screen) -> tuple[Real, Real]:
    """Each receiver's median correlation with its prediction, and their median ratio in size."""
    cross = screen.total(lambda p: (p.predicted.conj() * p.data).real)
    own = screen.total(lambda p: np.abs(p.data) ** 2)
    other = screen.total(lambda p: np.abs(p.predicted) ** 2)
    tiny = np.finfo(float).tiny

    def median(values: Real) -> Real:
        return np.nan_to_num(screen.spectra.receiver_medians(values, screen.used), nan=1.0)

    return median(cross / (np.sqrt(own * other) + tiny)), median(np.sqrt(own / (other + tiny)))


def judge_receivers(screen: Screen) -> None:
    """One that is often wrong is predicted from the others: it is reversed, has another gain, or
    is dead or noisy."""
    counts, bad = screen.receiver_counts(screen.used), screen.receiver_counts(screen.bad)
    suspect = (counts > 2) & ((4 * bad > counts) | (_agreement(screen)[0] < -0.5))
    if not 0 < suspect.sum() <= np.count_nonzero(counts) / 4:  # or it is the model's fault
        return
    often = 2 * bad > counts
    screen.dead, screen.bad = suspect, np.zeros_like(screen.bad)
    find_outliers(screen)
    cosine, ratio = _agreement(screen)
    apart = often & (np.abs(np.log(ratio + 1e-300)) > tuning.RECEIVER_LEVEL_OFF)
    sound = suspect & (np.abs(cosine) > tuning.AGREEING)
    factors = np.sign(cosine) / np.where(apart, ratio, 1)
    screen.receiver_factors[sound] = factors[sound]
    screen.dead = suspect & often & ~sound
    find_outliers(screen)


def _least_squares(screen: Screen, unknown: Index, count: int, tolerance: float) -> Complex:
    """The `count` factors that minimise the misfit, where each trace takes its `unknown`."""
    predictions, ranks = screen.predictions, screen.spectra.ranks

    def summed(values: list[Array]) -> Complex:
        scaled = (x / (p.cost or 1) for x, p in zip(values, predictions, strict=True))
        total = np.asarray(sum(scaled))
        real = np.bincount(unknown, total.real, count)
        imaginary = np.bincount(unknown, total.imag, count)
        return ranks.sum(real + 1j * imaginary)

    def transposed(changes: list[Complex]) -> Complex:
        pairs = zip(predictions, changes, strict=True)
        return summed([p.data.conj() * p.covariance.solve(change) for p, change in pairs])

    diagonal = summed([np.abs(p.data) ** 2 * p.covariance.diagonal() for p in predictions]).real
    # The damping leaves what is smooth, and so may be the earth's, to the inversion.
    damping = 0.01 * diagonal + 1e-9 * diagonal.max()

    def normal(x: Complex) -> Complex:
        return transposed([p.data * x[unknown] for p in predictions]) + damping * x

    found = cg(
        LinearOperator((count, count), normal, dtype=complex),
        transposed([p.wavelet[screen.shot] * p.unit - p.data for p in predictions]),
        M=LinearOperator((count, count), lambda x: x / (diagonal + damping), dtype=complex),
        rtol=tolerance,
        maxiter=_MOST_ITERATIONS,
    )[0]
    return 1 + found


def level_receivers(screen: Screen) -> bool:
    """Least-squares factors. They count if those from each half of the shots agree."""
    present: Mask = screen.receiver_counts(screen.live) >= 4
    if present.sum() < FEWEST:
        return False
    count, points = len(present), screen.spectra.survey.receivers[present]

    def rough(factors: Complex) -> Complex:
        return detrended(factors[None, present], points)[0]

    if not instrumental(rough(_least_squares(screen, screen.receiver, count, _ROUGHLY)), points):
        return False
    half = np.cumsum(screen.source_counts(screen.live) > 0) % 2
    unknown = half[screen.shot] * count + screen.receiver
    halves = _least_squares(screen, unknown, 2 * count, _ROUGHLY).reshape(2, count)
    first, second = (np.log(np.abs(rough(factors))) for factors in halves)
    if 2 * scatter(first - second) >= scatter(first + second):
        return False
    factors = rough(_least_squares(screen, screen.receiver, count, _EXACTLY))
    screen.receiver_factors[present] *= rounded(np.abs(factors), 12)
    return True
