"""This module models point sources in an earth that is constant along y, from 2D solutions.

`WavenumberSum` evaluates the 2.5D integral

    G(x, y, z) = (1/π) ∫₀^∞ G̃(x, z; k_y) cos(k_y y) dk_y,

where G̃ solves the 2D equation with −k_y² added to the Laplacian. On the real axis the integrand
oscillates and has poles. Along k_y = κ exp(−iθ) it decays like a Gaussian, whose width goes as one
over the root of the path. So the midpoint rule in u, with κ = a sinh u, serves all paths at once.
`PointSourceCorrection` approximates the integral by a single term.
"""

import itertools
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import hankel1

from parwri.arrays import Complex, Real, rounded
from parwri.dispersion.spreading import Profile, mean_profile, point_over_line
from parwri.earth.grid import Grid
from parwri.earth.interfaces import Surface
from parwri.earth.medium import Medium
from parwri.survey.geometry import Survey

ACCURACY = 0.005  # the relative error allowed in the sum, in a uniform medium, at its worst path
_COUNTS = *range(3, 11), 12, 14, 17, 20, 24, 32, 48, 64  # the numbers of terms that are tried
# The rules that are tried: a and the largest κ, as multiples of the widths for the longest and the
# shortest path, and θ in degrees. Stations far off the line need the flat ones.
_SHAPES = list(itertools.product((1.4, 2, 4, 8), (2.8, 4, 5.6, 8), (45, 35, 25, 15)))
_PATHS = 12  # the number of path lengths at which a rule is tested
_FIRST_TESTED = 11  # every so many of those cases
_DECAYED = 9.0  # the nepers of decay beyond which a term holds only the mesh's errors


def in_plane(wavenumber: Complex | complex, across: Complex | complex) -> Complex:
    """Return √(k² − k_y²), with the sign of a wave that decays."""
    root = np.sqrt(np.square(wavenumber) - np.square(across) + 0j)
    return np.where(root.imag < 0, -root, root)


class LineSources:
    """This is the 2D solution itself, as a sum of `Terms` that has one term."""

    def __len__(self) -> int:
        return 1

    def wavenumber(self, term: int, omega: complex) -> complex:
        return 0j

    def factors(self, term: int, omega: complex, survey: Survey) -> Real:
        return np.ones(survey.count)


@dataclass(frozen=True, eq=False)
class WavenumberSum:
    """This is the sum G ≈ Σ `weights` × G̃(`wavenumbers`) cos(k_y y), with both arrays in rad/m."""

    wavenumbers: Complex
    weights: Complex
    speed: float  # m/s, of the slowest waves that the sum is valid for
    error: float = np.inf  # as measured in a uniform medium

    def __len__(self) -> int:
        return len(self.wavenumbers)

    def wavenumber(self, term: int, omega: complex) -> complex:
        return complex(self.wavenumbers[term])

    def factors(self, term: int, omega: complex, survey: Survey) -> Complex:
        aside = np.zeros(survey.count) if survey.aside is None else survey.aside
        return self.factors_at(term, omega, survey.clearances, aside)

    def factors_at(
        self, term: int, omega: Complex | complex, distances: Real, aside: Real
    ) -> Complex:
        """Return one `term`'s factors for traces at `distances` in the plane and `aside` (m)."""
        # The sum diverges for a broadside trace, which is therefore taken to run at 45°.
        across, y = self.wavenumbers[term], np.minimum(np.abs(aside), distances)
        k = omega / self.speed
        fall = (in_plane(k, across).imag - np.imag(k)) * distances - abs(across.imag) * y
        kept = fall < _DECAYED
        return self.weights[term] * np.cos(across * y * kept) * kept


def _midpoints(width: float, largest: float, angle: float, count: int) -> tuple[Complex, Complex]:
    """Return the midpoint rule's wavenumbers and weights for a = `width`, up to κ = `largest`."""
    step = np.arcsinh(largest / width) / count
    u, direction = step * (np.arange(count) + 0.5), width * np.exp(-1j * np.radians(angle))
    return direction * np.sinh(u), direction * np.cosh(u) * step / np.pi


def _error(rule: WavenumberSum, omega: Complex, k: Complex, r: Real, y: Real) -> float:
    """Return the rule's largest relative error against exp(ikR)/(4πR) in these cases."""
    total = np.zeros(len(r), complex)
    with np.errstate(all="ignore"):
        for term, across in enumerate(rule.wavenumbers):
            line_source = 0.25j * hankel1(0, in_plane(k, across) * r)
            total += rule.factors_at(term, omega, r, y) * line_source
        path = np.hypot(r, y)
        errors = np.abs(total * 4 * np.pi * path * np.exp(-1j * k * path) - 1)
    return float(np.nan_to_num(errors, nan=np.inf).max())


@lru_cache(64)
def _shortest_sum(
    omegas: tuple[complex, ...], speeds: tuple[float, float], paths: tuple[tuple[float, float], ...]
) -> WavenumberSum:
    cases = list(itertools.product(omegas, speeds, paths))
    k = np.array([omega / speed for omega, speed, _ in cases])
    omega = np.array([omega for omega, _, _ in cases])
    r, y = np.array([path for _, _, path in cases]).T
    # Damping leaves nothing of a wave that has travelled far, and nothing to be accurate about.
    significant = k.imag * (r - r.min()) < 2 * _DECAYED
    omega, k, r, y = omega[significant], k[significant], r[significant], y[significant]
    narrow = np.sqrt(2 * np.abs(k).min() / r.max())
    wide = max(np.sqrt(np.abs(k).max() / r.min()), 1 / r.min())
    for count in _COUNTS:
        rules = [
            WavenumberSum(*_midpoints(a * narrow, b * wide, angle, count), speeds[0])
            for a, b, angle in _SHAPES
        ]
        if count < _COUNTS[-1]:  # Most rules fail on a few of the cases already.
            few = [x[::_FIRST_TESTED] for x in (omega, k, r, y)]
            if not (rules := [rule for rule in rules if _error(rule, *few) < 1.01 * ACCURACY]):
                continue
        errors = rounded(np.minimum([_error(rule, omega, k, r, y) for rule in rules], 1e9), 12)
        if errors.min() <= ACCURACY:
            break
    return replace(rules[int(errors.argmin())], error=float(errors.min()))


def _paths(survey: Survey, grid: Grid) -> tuple[tuple[float, float], ...]:
    """Return test paths (in-plane and crossline length), from near traces to a deep reflection."""
    far = survey.far(grid, point_sources=True)
    distances = np.maximum(survey.clearances[far], max(grid.spacing))
    aside = np.zeros(len(distances)) if survey.aside is None else np.abs(survey.aside[far])
    longest = np.hypot(survey.distances.max(), 2 * (grid.end[0] - grid.origin[0]))
    lengths = np.geomspace(distances.min(), longest, _PATHS)
    paths = [(length, 0.0) for length in lengths]
    groups = np.digitize(distances, lengths[1:])
    for group in np.unique(groups[aside > 0]):
        members = np.flatnonzero(groups == group)
        steepest = members[np.argmax(aside[members] / distances[members])]
        for trace in (steepest, members[np.argmax(aside[members])]):
            paths.append((distances[trace], min(aside[trace], distances[trace])))
    return tuple(sorted({(r, y) for r, y in rounded(np.array(paths), 12).tolist()}))


def wavenumber_sum(
    survey: Survey, grid: Grid, omega: Complex, speeds: tuple[float, float]
) -> WavenumberSum:
    """Return the shortest sum that reaches `ACCURACY` on the survey's far traces at all `omega`.

    `speeds` are the earth's lowest and highest velocity (m/s).
    """
    ends = np.argmin(omega.real), np.argmax(omega.real), np.argmin(omega.imag)
    omegas = tuple(dict.fromkeys(complex(omega[end]) for end in ends))
    slowest, fastest = rounded(np.array(speeds), 8).tolist()
    return _shortest_sum(omegas, (slowest, fastest), _paths(survey, grid))


@dataclass(frozen=True)
class PointSourceCorrection:
    """This scales one 2D solution so that it responds to the model nearly as a point source does.

    By stationary phase, a point source's arrival is the line source's times √(ω/(2πiσ)), where σ =
    ∫ v ds along its ray. Each trace gets that factor for one typical path, which is travelled at
    the `speed` (m/s) and goes down and up by the `detour` (m).

    `reach` (m) is σ₀ over the speed. With k_y² = −iω/σ₀, every arrival gains the factor
    exp(−σ/(2σ₀)), which around σ₀ falls as 1/√σ does. That halves the error, but it overdamps the
    longest paths, which an inversion needs in order to see below salt.

    On land, vertical forces and geophones take the factor of the model's mean `layers` instead.
    """

    speed: float
    detour: float
    reach: float = np.inf
    layers: Profile = ()

    @classmethod
    def of(
        cls, grid: Grid, medium: Medium, surface: Surface | None = None
    ) -> "PointSourceCorrection":
        """Return the correction for this model."""
        if medium.vs is not None and medium.vs[0].all():  # On land, surface waves are the loudest.
            cover = (surface or Surface(grid, np.full(grid.shape[1], grid.origin[0]))).cover(grid)
            layers = mean_profile(cover, medium.velocity, medium.vs)
            return cls(float(rounded(medium.vs[0].mean(), 8)), grid.spacing[1], layers=layers)
        # The data are most sensitive to the upper half, so waves return from the middle of that.
        speed = float(rounded(1 / np.mean(1 / medium.velocity), 8))
        return cls(speed, (grid.end[0] - grid.origin[0]) / 2)

    def _paths(self, survey: Survey) -> Real:
        return np.hypot(survey.distances, self.detour)

    def damped(self, survey: Survey) -> "PointSourceCorrection":
        """Return the correction with σ₀ set to the path of the survey's median trace."""
        return replace(self, reach=float(np.median(self._paths(survey))))

    def __len__(self) -> int:
        return 1

    def wavenumber(self, term: int, omega: complex) -> complex:
        return complex(np.sqrt(-1j * omega * (1 / (self.speed * self.reach))))

    def factors(self, term: int, omega: complex, survey: Survey) -> Complex:
        path = self._paths(survey)
        spreading = np.sqrt(omega / (2j * np.pi * self.speed * path))
        scale = spreading * np.exp(path / (2 * self.reach))
        if (
            self.layers
            and survey.kinds == ("vertical", "vertical")
            and all(x is None for x in survey.components)
        ):
            scale = point_over_line(self.layers, omega, survey.distances)
        if survey.aside is None:
            return scale
        return scale * np.exp(1j * omega * (np.hypot(path, survey.aside) - path) / self.speed)

    def scales(self, omega: Complex, survey: Survey) -> Complex:
        """Return the factors (nf, n) from the 2D solution to the point source's data."""
        return np.array([self.factors(0, each, survey) for each in omega])

    def offset_weights(self, survey: Survey) -> Real:
        """Return a weight for each trace, (n,), which falls towards the source."""
        # There the direct wave is many times the rest, and the few per cent of it that no mesh or
        # position gets right would outweigh what returns from the model.
        return survey.distances / self._paths(survey)
