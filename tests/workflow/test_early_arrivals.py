"""The early arrivals' misfit, and what the method adds to a tomogram."""

import numpy as np
import pytest
from arrivals import DT, diving, land_traces, surface_line, write
from helpers import blob, crosswell, interrupted, launch, relative, simulation_of, write_job

import parwri
from parwri.earth.grid import Grid
from parwri.first_breaks import tomography
from parwri.first_breaks.traveltimes import Ground, Traveltimes
from parwri.inputs.problem import prepare
from parwri.methods.early_arrivals import KeptPicks
from parwri.misfits.phases import PhaseMisfit, station_phases
from parwri.modelling.synthetic import observe
from parwri.parallel.comm import Comm
from parwri.planning.cluster import assemble
from parwri.priors.smoothing import LocalSmoothing
from parwri.survey.gathers import Spectra
from parwri.workflow.tomography import FirstStage


@pytest.mark.parametrize("wavelet", ["nothing", "shared", "each"])
def test_the_gradient_is_that_of_the_misfit_and_amplitudes_do_not_matter(wavelet):
    mesh, true, observed = crosswell(wavelet=wavelet, frequencies=(7.0, 9.0), missing=(2,))
    start, free = true.having(m=np.full(true.m.shape, 2000.0**-2)), np.ones(true.m.shape, bool)
    change = 1e-4 * start.m * np.random.default_rng(0).standard_normal(true.m.shape)
    with simulation_of(mesh, observed.spectra) as simulation:
        misfit = PhaseMisfit(simulation, observed, start, free)
        value, gradient = misfit(start)
        above, below = (misfit(start.having(m=start.m + sign * change))[0] for sign in (1, -1))
        assert np.vdot(gradient, change) == pytest.approx((above - below) / 2, rel=1e-4)
        observed.spectra.values[:] *= np.exp(5 * np.sin(np.arange(observed.spectra.survey.count)))
        again = PhaseMisfit(simulation, observed, start, free)
        assert again(start)[0] == pytest.approx(value)


def test_the_smoothing_has_its_transpose_and_follows_the_length():
    length = np.where(np.arange(40)[:, None] < 20, 10.0, 40.0) * np.ones(60)
    smooth, (x, y) = (
        LocalSmoothing(length, (10.0, 10.0)),
        np.random.default_rng(0).normal(size=(2, 40, 60)),
    )
    assert np.vdot(smooth(x), y) == pytest.approx(np.vdot(x, smooth.transposed(y)))
    ripple = np.cos(2 * np.pi * 10 * np.arange(40)[:, None] / 200) * np.ones(60)
    gains = np.exp(-2 * (np.pi * np.array([10, 40]) / 200) ** 2)
    assert (smooth(ripple) / ripple)[[10, 30], 0] == pytest.approx(gains, abs=0.08)


def test_only_stations_that_stand_out_get_a_phase():
    survey, random = surface_line(20), np.random.default_rng(0)
    own = np.zeros(41)
    own[[7, 30]] = np.pi, -0.9
    smooth = 0.8 * np.sin(survey.receivers[:, 1] / 250)  # the earth's
    phases = (own + smooth)[survey.receiver] + 0.3 * random.standard_normal(survey.count)
    spectra = Spectra.zeros(survey, np.ones(1), np.zeros(1), Comm())
    factors = station_phases(spectra, np.exp(1j * phases))
    assert factors[[7, 30]] == pytest.approx(np.exp(1j * own[[7, 30]]), abs=0.25)
    assert np.mean(factors != 1) < 0.15


def test_the_window_follows_the_first_breaks_and_drops_the_ground_roll(tmp_path):
    survey = surface_line(3)
    traces, frequency = land_traces(survey, noise=0.0), 15.0
    job = {
        "grid": {"dx": 10.0, "dz": 10.0, "nx": 81, "nz": 31, "free_surface": True},
        "model": {"start": {"value": 1000.0, "gradient": 4.0}},
        "survey": {"component": "vertical", "offsets": [200.0, 900.0]},
        "data": {"path": write(tmp_path / "a.sgy", survey, traces), "condition": False},
        "stage": [{"frequencies": frequency}],
    }
    job["data"]["window"] = {"before": 0.1, "after": 0.45}
    problem = prepare(job, inverting=True)
    with assemble(problem, Comm()) as cluster:
        spectra = observe(problem.dataset, problem.earth, problem.pairs, cluster, print)
    r = spectra.survey.distances
    wavelets = spectra.values[0] * (r + 20) * np.exp(-1j * spectra.omega[0] * diving(r)) / DT
    assert wavelets == pytest.approx(wavelets.mean(), rel=0.05)


def hidden_lens(folder, iterations):
    """A slow lens, which first arrivals go round, and their picks."""
    grid, survey = Grid((16, 41), (20.0, 20.0), (0.0, 0.0)), surface_line(7, 27)
    true = 1500 + 3 * 20 * np.indices(grid.shape)[0] - np.roll(blob(grid.shape, 0.0, 350.0), -3, 0)
    times = Traveltimes(Comm(), Ground(grid), survey)(true)
    np.savetxt(folder / "picks.txt", np.c_[survey.shot + 1, survey.receiver + 1, times])
    stations = {
        name: {"x": getattr(survey, name)[:, 1].tolist(), "z": 0.0}
        for name in ("sources", "receivers")
    }
    return {
        "grid": {"dx": 20.0, "dz": 20.0, "free_surface": True, "pml": 6},
        "model": {
            "start": {"value": 1600.0, "gradient": 2.0},
            "true": true,
            "bounds": [1200.0, 3000.0],
        },
        "survey": stations | {"component": "vertical"},
        "stage": [
            {"method": "tomography", "picks": str(folder / "picks.txt"), "pick_error": 0.004},
            {"method": "early-arrivals", "frequencies": [9.0, 13.0], "time_damping": 3.0}
            | {"iterations": iterations},
        ],
        "run": {"figures": False},
    }


def test_the_waveforms_add_to_the_tomogram_and_keep_its_picks(tmp_path):
    result = parwri.invert(hidden_lens(tmp_path, 20), output=tmp_path / "out")
    seen, true = np.s_[:10, 8:33], result.arrays["true/velocity"]
    before = relative(result.arrays["tomography/velocity"][seen], true[seen])
    assert relative(result.velocity[seen], true[seen]) < 0.7 * before
    assert result.verdict_level == "supported" and not result.warnings
    assert result.batches[1]["method"] == "early-arrivals"


def test_the_picks_hold_the_model_where_the_waveforms_disagree_with_them(tmp_path, monkeypatch):
    job = hidden_lens(tmp_path, 8)
    job["model"]["true"] = 1.06 * job["model"]["true"]

    def miss():
        """Of the waveforms' own model, which the tomogram may replace in the result."""
        velocity = parwri.invert(job).arrays["snapshots/velocity"][-1].astype(float)
        grid, picked = Grid((16, 41), (20.0, 20.0), (0.0, 0.0)), np.loadtxt(tmp_path / "picks.txt")
        times = Traveltimes(Comm(), Ground(grid), surface_line(7, 27))(velocity)
        return np.median(np.abs(times - picked[:, 2]))

    held = miss()
    monkeypatch.setattr(KeptPicks, "__call__", lambda self, medium: (0.0, 0 * medium.m))
    assert held < 0.9 * miss()


def test_arrivals_of_another_earth_are_no_success(tmp_path):
    job = hidden_lens(tmp_path, 5)
    job["model"]["true"] = np.full((16, 41), 2900.0)
    result = parwri.invert(job)
    assert "so the result is the tomogram" in result.verdict and result.verdict in result.warnings
    assert result.velocity == pytest.approx(result.arrays["tomography/velocity"])


def test_waveforms_do_not_clear_a_tomogram_that_misses_its_picks(tmp_path):
    job = hidden_lens(tmp_path, 2)
    picks = np.loadtxt(tmp_path / "picks.txt")
    picks[picks[:, 0] % 3 == 0, 2] += 0.15  # bad triggers
    np.savetxt(tmp_path / "picks.txt", picks)
    result = parwri.invert(job)
    assert result.verdict_level == "failed" and "misses a fifth of the picks" in result.verdict


def test_resuming_and_other_ranks_give_the_same_model(tmp_path, monkeypatch):
    job = hidden_lens(tmp_path, 5)
    whole = parwri.invert(job).velocity
    done = launch(3, "run", write_job(tmp_path, job), "--output", tmp_path / "three")
    assert done.returncode == 0, done.stderr
    assert relative(parwri.load_result(tmp_path / "three").velocity, whole) < 1e-4
    resumed, stops = interrupted(job, tmp_path / "out", monkeypatch)
    assert stops > 0 and relative(resumed.velocity, whole) < 1e-10


@pytest.mark.parametrize("kept", [True, False], ids=["with its tomogram", "of an earlier release"])
def test_a_checkpoint_outlives_a_change_in_the_tomography(tmp_path, monkeypatch, kept):
    job, folder = hidden_lens(tmp_path, 3), tmp_path / "out"
    with monkeypatch.context() as earlier, pytest.raises(parwri.Stopped):
        earlier.setattr(tomography, "_INNER", 3)
        if not kept:
            earlier.setattr(FirstStage, "saved", lambda _: ({}, {}))
        parwri.invert(job | {"run": {"wall_time": 1e-3}}, output=folder)
    if kept:
        other = job | {"model": job["model"] | {"start": 1800.0}}
        with pytest.raises(parwri.InputError, match="starting model"):
            parwri.invert(other, output=folder, resume=True)
    assert parwri.invert(job, output=folder, resume=True).batches[1]["iterations"] > 1
