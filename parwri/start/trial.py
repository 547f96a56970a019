"""A trial tomography gives a land job its starting Vp and its bounds."""

from dataclasses import dataclass

import numpy as np

from parwri.arrays import Real
from parwri.first_breaks.curve import TimeCurve
from parwri.first_breaks.tomography import Tomogram
from parwri.inputs.earth import Earth
from parwri.start.draft import Draft, to_digits

# The bounds, over the velocities along the rays. A tomogram smooths most over the slow soil.
_MARGINS = 0.75, 1.1


@dataclass(frozen=True, eq=False)
class Profile:
    """This holds `speeds` (m/s) at `depths` (m) under the surface, and the `bounds` around them.

    `slowest` (m/s) is about the least velocity that the rays meet.
    """

    depths: Real
    speeds: Real
    bounds: tuple[float, float]
    slowest: float

    @classmethod
    def of_curve(cls, curve: TimeCurve, in_well: bool = False) -> "Profile":
        depths, speeds = curve.profile()
        if in_well:
            depths, speeds = np.zeros(1), curve.speed(np.array([curve.reach / 2]))
        some = np.unique(np.linspace(0, len(depths) - 1, 12).astype(int))
        return cls(depths[some], speeds[some], (speeds[0] / 2, 2 * speeds[-1]), speeds[0])

    def refined(self, earth: Earth, found: Tomogram, rays: Real) -> "Profile":
        """Return the median of a tomogram that has started from this, as deep as its `rays` go."""
        cover, step, velocity = earth.cover, earth.grid.spacing[0], found.velocity
        met = (rays > 0) & (cover >= 0)
        order = np.argsort(cover[met])
        lengths = np.cumsum(rays[met][order])
        deepest = cover[met][order][np.searchsorted(lengths, 0.995 * lengths[-1])]
        depths = max(deepest, 2 * step) * np.linspace(0, 1, 9) ** 2
        crossed = met.any(axis=0) & (cover >= 0)
        speeds = [np.median(velocity[crossed & (np.abs(cover - z) <= step)]) for z in depths]
        if depths[1] > step:
            speeds[0] = min(speeds[0], 2 * speeds[0] - speeds[1])
        slowest, fastest = np.quantile(velocity[met], [0.01, 0.99])
        # A smooth tomogram underestimates the apparent velocity of the far arrivals.
        bounds = _MARGINS[0] * slowest, _MARGINS[1] * max(fastest, self.speeds[-1])
        rising = np.maximum.accumulate(np.maximum(speeds, velocity[met].min()))
        return Profile(depths, np.clip(rising, *bounds), bounds, slowest)

    def at(self, depths: Real) -> Real:
        return np.interp(depths, self.depths, self.speeds)

    def add_to(self, draft: Draft) -> None:
        why = (
            f"Guessed: a start from {self.speeds[0]:.0f} to {self.speeds[-1]:.0f} m/s under the "
            "surface, from the first breaks. The tomography below refines it."
        )
        draft.add("model", why, start=under_surface(self.depths, self.speeds))
        lower, upper = map(to_digits, self.bounds)
        why = (
            f"Guessed: bounds of {lower:g} and {upper:g} m/s, a little beyond what the picks show."
        )
        draft.add("model", why, bounds=[lower, upper])


def under_surface(depths: Real, speeds: Real) -> dict[str, object]:
    """Return the job's table for a model that depends on the depth under the surface."""
    rows = {to_digits(z): to_digits(v, 4) for z, v in zip(depths, speeds, strict=True)}
    return {"profile": list(rows.items()), "below_surface": True}
