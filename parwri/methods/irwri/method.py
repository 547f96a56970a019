"""IR-WRI and WRI (Aghamiry, Gholami and Operto, 2019, Algorithm 1)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from parwri.arrays import State
from parwri.earth.medium import Medium
from parwri.methods.irwri.data import Settings
from parwri.methods.irwri.elastic import ElasticWavefields
from parwri.methods.irwri.model_step import ModelStep
from parwri.methods.irwri.scalar import ScalarWavefields
from parwri.methods.irwri.stepped import SteppedWavefields
from parwri.methods.irwri.wavefields import Wavefields
from parwri.methods.protocol import Method, Report, RowReader, Rows
from parwri.misfits.slices import Observed
from parwri.simulation.direct.simulation import DirectSimulation
from parwri.simulation.stepping.simulation import SteppedSimulation


class IRWRI(Method):
    """Wavefield reconstruction inversion, which asks its `simulation` for wavefields too.

    `window(iteration)` is the greatest offset (m) that an iteration fits.
    `model_step(noise)` makes the model step, given the batch's mean relative noise level.
    """

    def __init__(
        self,
        simulation: DirectSimulation | SteppedSimulation,
        observed: Observed,
        start: Medium,
        settings: Settings,
        model_step: Callable[[float], ModelStep[Any]],
        window: Callable[[int], float],
    ) -> None:
        self._simulation, self._world, self._window = simulation, observed.spectra.ranks, window
        slices = observed.slices(simulation)
        self._fields: list[Wavefields[Any] | SteppedWavefields]
        if isinstance(simulation, SteppedSimulation):
            self._fields = [SteppedWavefields(simulation, slices, start, settings)]
        else:
            rows = zip(slices, simulation.acquisitions, strict=True)
            kind = ScalarWavefields if start.vs is None else ElasticWavefields
            self._fields = [kind(freq, each, start, settings) for freq, each in rows]
        names, frequency = ("noise", "penalty", "data_dual", "repaired"), observed.spectra.frequency
        mine = np.zeros((len(names), len(frequency)))
        if simulation.team.rank == 0:
            for data in (each for fields in self._fields for each in fields.data):
                mine[:, data.freq.index] = [getattr(data, name) for name in names]
        self.choices = dict(zip(names, self._world.sum(mine).tolist(), strict=True))
        self.noise = dict(zip(frequency.tolist(), self.choices["noise"], strict=True))
        self.model = model_step(float(np.mean(self.choices["noise"])))

    @property
    def _stepping(self) -> bool:
        return isinstance(self._simulation, SteppedSimulation)

    def step(self, iteration: int) -> Report:
        medium, window = self.model.modelled(), self._window(iteration)
        # Eq. 16: u = argmin ‖P u − d − dₖ‖² + λ ‖A(m) u − b − bₖ‖²
        terms = [
            term for fields in self._fields for term in fields.terms(medium, iteration, window)
        ]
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
            sums[1::2] += fields.wave_error, fields.wave_size
            for data in fields.data:
                sums[::2] += data.data_error, data.data_size
        errors, sizes = self._world.sum(sums).reshape(2, 2)
        data, wave = np.sqrt(errors / np.maximum(sizes, np.finfo(float).tiny))
        return Report(float(data), float(wave))

    def data_changed(self) -> None:
        """Each reconstruction reads the data anew."""

    def result(self, exact: bool) -> Medium:
        return self.model.result(exact)

    def release(self) -> None:
        self._fields.clear()
        if isinstance(self._simulation, DirectSimulation):
            self._simulation.engine.release()

    def extras(self) -> State:
        return self.model.extras()

    def state(self) -> tuple[State, Rows]:
        rows = {name: x for fields in self._fields for name, x in fields.rows().items()}
        stepped = {"stepped": np.array(True)} if self._stepping else {}
        return self.model.state() | stepped, rows

    def restore(self, state: State, read: RowReader) -> None:
        self.model.restore(state)
        if ("stepped" in state) != self._stepping:  # The other engine's duals have another mesh.
            return
        for fields in self._fields:
            fields.restore(read)
