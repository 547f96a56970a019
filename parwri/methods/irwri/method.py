"""IR-WRI and WRI (Aghamiry, Gholami and Operto, 2019, Algorithm 1)."""

from collections.abc import Callable

import numpy as np

from parwri.arrays import State, energy
from parwri.methods.engine import Engine
from parwri.methods.frequency import Observed
from parwri.methods.irwri.model_step import ModelStep
from parwri.methods.irwri.wavefields import Settings, Wavefields
from parwri.methods.protocol import Report, RowReader, Rows
from parwri.physics.medium import Medium


class IRWRI:
    """`window(iteration)` is the greatest offset (m) that an iteration fits.

    `model_step(noise)` makes the model step, given the batch's mean relative noise level.
    """

    def __init__(
        self,
        engine: Engine,
        observed: Observed,
        start: Medium,
        settings: Settings,
        model_step: Callable[[float], ModelStep],
        window: Callable[[int], float],
    ) -> None:
        self._engine, self._world, self._window = engine, engine.place.world, window
        self.slices = observed.slices(engine)
        self._fields = [Wavefields(freq, start, settings) for freq in self.slices]
        mine = np.zeros((len(observed.spectra.frequency), 4))
        for f in self._fields if engine.place.team.rank == 0 else ():
            mine[f.freq.index] = f.noise, f.penalty, f.data_dual, f.repaired
        names = ("noise", "penalty", "data_dual", "repaired")
        self.choices = dict(zip(names, self._world.sum(mine).T.tolist(), strict=True))
        self.model = model_step(float(np.mean(self.choices["noise"])))

    def step(self, iteration: int) -> Report:
        for freq in self.slices:
            freq.mask = freq.offsets <= self._window(iteration)
        # Eq. 16: u = argmin ‖P u − d − dₖ‖² + λ ‖A(m) u − b − bₖ‖²
        terms = [(f.freq.omega, f.reconstruct(self.model.medium, iteration)) for f in self._fields]
        # Eq. 18: m = argmin ‖A(m) u − b − bₖ‖² + TV(m), within its limits
        self.model.update(terms, iteration)
        # Eq. 14: bₖ += b − A(m) u, and dₖ += d − P u
        for fields in self._fields:
            fields.dual_step(self.model.medium)
        return self._report()

    def _report(self) -> Report:
        sums = np.zeros(4)
        for fields in self._fields:
            c = fields.freq
            sources = c.points.multiply(c.wavelet[:, None]).data
            sums += fields.data_error, fields.wave_error, energy(c.data * c.mask), energy(sources)
        errors, sizes = self._world.sum(sums).reshape(2, 2)
        data, wave = np.sqrt(errors / np.maximum(sizes, np.finfo(float).tiny))
        return Report(float(data), float(wave))

    def data_changed(self) -> None:
        """Each reconstruction reads the data anew."""

    def result(self, exact: bool) -> Medium:
        return self.model.result(exact)

    def release(self) -> None:
        """Free the wavefields, duals and factors. No step or `state` may follow."""
        self._fields.clear()
        self._engine.release()

    def extras(self) -> State:
        return self.model.extras()

    def state(self) -> tuple[State, Rows]:
        return self.model.state(), {
            k: v for fields in self._fields for k, v in fields.rows().items()
        }

    def restore(self, state: State, read: RowReader) -> None:
        self.model.restore(state)
        for fields in self._fields:
            fields.restore(read)
