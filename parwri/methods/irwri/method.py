"""IR-WRI and WRI (Aghamiry, Gholami and Operto, 2019, Algorithm 1)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from parwri.arrays import State
from parwri.earth.medium import Medium
from parwri.methods.irwri.elastic import ElasticWavefields
from parwri.methods.irwri.model_step import ModelStep
from parwri.methods.irwri.scalar import ScalarWavefields
from parwri.methods.irwri.wavefields import Settings, Wavefields
from parwri.methods.protocol import Method, Report, RowReader, Rows
from parwri.misfits.slices import Observed
from parwri.simulation.direct.simulation import DirectSimulation


class IRWRI(Method):
    """Wavefield reconstruction inversion, which asks its `simulation` for wavefields too.

    `window(iteration)` is the greatest offset (m) that an iteration fits.
    `model_step(noise)` makes the model step, given the batch's mean relative noise level.
    """

    def __init__(
        self,
        simulation: DirectSimulation,
        observed: Observed,
        start: Medium,
        settings: Settings,
        model_step: Callable[[float], ModelStep[Any]],
        window: Callable[[int], float],
    ) -> None:
        self._engine, self._world, self._window = simulation.engine, observed.spectra.ranks, window
        rows = zip(observed.slices(simulation), simulation.acquisitions, strict=True)
        kind: type[Wavefields[Any]] = ScalarWavefields if start.vs is None else ElasticWavefields
        self._fields = [kind(freq, each, start, settings) for freq, each in rows]
        names, frequency = ("noise", "penalty", "data_dual", "repaired"), observed.spectra.frequency
        mine = np.zeros((len(names), len(frequency)))
        if simulation.team.rank == 0:
            for fields in self._fields:
                mine[:, fields.freq.index] = [getattr(fields, name) for name in names]
        self.choices = dict(zip(names, self._world.sum(mine).tolist(), strict=True))
        self.noise = dict(zip(frequency.tolist(), self.choices["noise"], strict=True))
        self.model = model_step(float(np.mean(self.choices["noise"])))

    def step(self, iteration: int) -> Report:
        medium, window = self.model.modelled(), self._window(iteration)
        # Eq. 16: u = argmin ‖P u − d − dₖ‖² + λ ‖A(m) u − b − bₖ‖²
        terms = [(f.freq.omega, f.reconstruct(medium, iteration, window)) for f in self._fields]
        # Eq. 18: m = argmin ‖A(m) u − b − bₖ‖² + TV(m), within its limits
        self.model.update(terms, iteration)
        # Eq. 14: bₖ += b − A(m) u, and dₖ += d − P u
        medium = self.model.modelled()
        for fields in self._fields:
            fields.dual_step(medium)
        return self._report()

    def _report(self) -> Report:
        sums = np.zeros(4)
        for fields in self._fields:
            sums += fields.data_error, fields.wave_error, fields.data_size, fields.wave_size
        errors, sizes = self._world.sum(sums).reshape(2, 2)
        data, wave = np.sqrt(errors / np.maximum(sizes, np.finfo(float).tiny))
        return Report(float(data), float(wave))

    def data_changed(self) -> None:
        """Each reconstruction reads the data anew."""

    def result(self, exact: bool) -> Medium:
        return self.model.result(exact)

    def release(self) -> None:
        self._fields.clear()
        self._engine.release()

    def extras(self) -> State:
        return self.model.extras()

    def state(self) -> tuple[State, Rows]:
        rows = {name: x for fields in self._fields for name, x in fields.rows().items()}
        return self.model.state(), rows

    def restore(self, state: State, read: RowReader) -> None:
        self.model.restore(state)
        for fields in self._fields:
            fields.restore(read)
