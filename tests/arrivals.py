"""Shot records with known first arrivals, drawn without any wave equation."""

import numpy as np

from parwri.io.traces.write import write_traces
from parwri.survey.geometry import Survey

DT, PERIOD = 0.004, 0.05
TOP, GRADIENT = 1000.0, 4.0  # m/s, and 1/s


def diving(offset):
    """The first arrival along the top of v = TOP + GRADIENT z."""
    return 2 / GRADIENT * np.arcsinh(GRADIENT * offset / (2 * TOP))


def hammer(t):
    return np.sin(2 * np.pi * t / PERIOD) * np.exp(-t.clip(0) / PERIOD) * (t > 0) * t.clip(0) ** 0.5


def klauder(t):
    """A correlated sweep, which rings before its time."""
    return (36 * np.sinc(72 * t) - 8 * np.sinc(16 * t)) * np.exp(-((t / 0.15) ** 2))


def land_traces(survey, wavelet=hammer, noise=0.05, seed=0, duration=2.2):
    """(n, nt). Ground roll of 300 m/s is ten times as strong as the first arrival."""
    t, r = np.arange(0, duration, DT), survey.distances[:, None]
    first = wavelet(t - diving(r))
    late = (t - r / 300 - 0.12) / 0.05
    roll = 10 * np.cos(3 * late) * np.exp(-(late**2))
    hiss = noise * np.random.default_rng(seed).standard_normal(first.shape)
    return (first / np.abs(first).max() + roll + hiss) / (r + 20)


def surface_line(shots=9, receivers=41, shot_depth=0.0):
    """800 m long. No shot stands on a receiver."""
    ends = [np.linspace(4, 796, shots), np.linspace(0, 800, receivers)]
    sources, stations = (np.column_stack([0 * x, x]) for x in ends)
    return Survey.of_mask(sources + np.array([shot_depth, 0]), stations)


def write(path, survey, traces):
    write_traces(path, survey, DT, np.split(traces, survey.starts[1:-1]))
    return path


def refracted(offset):
    """The first arrival over 10 m of 350 m/s on 2000 m/s."""
    return np.minimum(offset / 350, offset / 2000 + 20 * np.sqrt(350**-2 - 2000**-2))


def hammer_line(
    shots=(-20, -2, 22, 46, 70, 94, 112), head=1.0, late=0.0, roll=1.0, first=refracted
):
    """A spread of 24 geophones, and its traces at 0.5 ms. `head` and `late` may differ by shot."""
    ends = np.array(shots, float), 4.0 * np.arange(24)
    survey = Survey.of_mask(*(np.column_stack([0 * x, x]) for x in ends))
    head, late = (np.broadcast_to(x, len(shots))[survey.shot, None] for x in (head, late))
    t, r = 5e-4 * np.arange(1500) - late, survey.offsets[:, None]

    def pulse(onset, hertz):
        cycles = hertz * (t - onset).clip(0)
        return cycles * np.sin(2 * np.pi * cycles) * np.exp(-2.4 * cycles)

    traces = head * pulse(first(r), 75) / r + roll * pulse(r / 175, 27) / r**0.6
    return survey, traces + 5e-5 * np.random.default_rng(0).standard_normal(traces.shape)
