"""How one frequency's residual is weighed."""

from parwri.arrays import Complex, Index, Real
from parwri.methods.frequency import FrequencySlice, Green
from parwri.methods.fwi.illumination import receiver_illumination
from parwri.methods.residuals.calibration import Calibration
from parwri.methods.residuals.covariance import ResidualCovariance
from parwri.methods.residuals.measure import measure_modes
from parwri.methods.residuals.modes import Modes
from parwri.methods.residuals.robust import RULES, robust_weights
from parwri.physics.medium import Medium


class Metric:
    """‖r‖² on the traces beyond the near field, or `by_q` rᴴ (Q/ξ + λ)⁻¹ r.

    The second is what WRI minimises: the energy of the weakest sources that would explain r.
    Here Q stays that of the model `start`, so that no model gains by making Q larger.
    Q also measures the noise, which is left out unless `measuring`. `noise` is a stated level.
    """

    def __init__(
        self,
        freq: FrequencySlice,
        start: Medium,
        by_q: bool,
        measuring: bool,
        noise: float | None,
    ) -> None:
        self._freq = freq
        self.calibration: Calibration | None = None
        modes, penalty = Modes.none(freq), 1.0
        weights = freq.far * freq.trust
        measuring, robust = measuring or by_q, freq.misfit in RULES
        if measuring or robust:
            green = Green(freq, freq.squared_slowness(start))
            residual = freq.residual(green.unit_data())
        if measuring:
            measured = measure_modes(freq, green)
            self.calibration = Calibration(freq, measured, residual, noise)
            if by_q:
                modes, penalty = measured, self.calibration.penalty
        if robust:
            weights = robust_weights(freq, modes, penalty, weights, residual)
        self._covariance = ResidualCovariance(modes, penalty, weights)
        # The misfit of the data, and that of white noise of variance 1 in each gather.
        self.size = float(freq.team.sum(freq.dots(freq.data, self.solve(freq.data)).real.sum()))
        self._white = freq.spectra.sums(self._covariance.diagonal() * freq.emphasis**2)

    def solve(self, residual: Complex) -> Complex:
        """C⁻¹ r, (n,), where the misfit is rᴴ C⁻¹ r."""
        emphasis = self._freq.emphasis
        return emphasis * self._covariance.solve(emphasis * residual)

    def white(self, residual: Complex) -> float:
        """The part of this rank's misfit that white noise accounts for. Collective."""
        if self.calibration is None:
            return 0.0
        self.calibration.measure(residual)
        return float(self._freq.spectra.noise[0] @ self._white)

    def illumination(self, green: Green, nodes: Index) -> Real:
        """pᴴ C⁻¹ p at the `nodes`, where p holds the data of a point source there."""
        return receiver_illumination(self._freq, self._covariance, green, nodes)
