"""Multiscale L-BFGS FWI in Deepwave, on a job's model, survey and band: speed.py's peer.

Needs `pip install torch deepwave`.
"""

from collections.abc import Callable

import deepwave
import numpy as np
import torch
from scipy.optimize import minimize
from scipy.signal import butter, sosfilt

from parwri.inputs.problem import Problem

DT = 0.004  # s; Deepwave divides it as far as stability needs
BANDS, GRADIENTS = 4, 8


def invert(problem: Problem, report: Callable[[np.ndarray], None]) -> None:
    """`report` gets the velocity after each iteration."""
    torch.set_num_threads(1)
    earth, survey, grid = problem.earth, problem.survey, problem.earth.grid
    frequencies = [f for batch in problem.schedule for f in batch.frequencies]
    low, high = min(frequencies), max(frequencies)
    lower, upper = (v.ravel() / 1e3 for v in earth.limits.velocity)
    # Long enough for the direct wave to cross the spread.
    samples = round((survey.offsets.max() / earth.speeds[0] + 2 / low) / DT / 4) * 4
    shots = len(survey.sources)
    sources, receivers = (
        torch.tensor(np.rint(x / grid.spacing)).long() for x in (survey.sources, survey.receivers)
    )
    peak = problem.true_wavelet.peak
    ricker = deepwave.wavelets.ricker(peak, samples, DT, 1.5 / peak).numpy()

    def record(v: torch.Tensor, wavelet: np.ndarray) -> torch.Tensor:
        return deepwave.scalar(
            v,
            list(grid.spacing),
            DT,
            source_amplitudes=torch.tensor(wavelet).float().repeat(shots, 1, 1),
            source_locations=sources[:, None],
            receiver_locations=receivers.repeat(shots, 1, 1),
            pml_width=10,
            pml_freq=low,
            max_vel=1e3 * upper.max(),
            model_gradient_sampling_interval=4,
        )[-1]

    def misfit(x: np.ndarray, wavelet: np.ndarray, data: torch.Tensor) -> tuple[float, np.ndarray]:
        v = torch.tensor(x.reshape(grid.shape), dtype=torch.float32, requires_grad=True)
        loss = 100 * (record(1e3 * v, wavelet) - data).square().sum() / data.square().sum()
        loss.backward()
        return loss.item(), v.grad.double().numpy().ravel()

    observed = record(torch.tensor(earth.true.velocity).float(), ricker).numpy()
    x = np.clip(earth.start.velocity.ravel() / 1e3, lower, upper)
    for top in np.geomspace(low, high, BANDS + 1)[1:]:
        band = butter(4, [low, top], "bandpass", fs=1 / DT, output="sos")
        x = minimize(
            misfit,
            x,
            (sosfilt(band, ricker), torch.tensor(sosfilt(band, observed)).float()),
            "L-BFGS-B",
            jac=True,
            bounds=np.c_[lower, upper],
            options={"maxfun": GRADIENTS - 1},
            callback=lambda x: report(1e3 * x.reshape(grid.shape)),
        ).x
