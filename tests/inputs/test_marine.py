"""The job keys `density`, `sea_floor` and `water_velocity`."""

import numpy as np
import pytest
from helpers import blob, cli, relative, small_job, small_job_3d, write_job

import parwri
from parwri.inputs.problem import prepare
from parwri.priors.domain import Domain

DEPTH = np.linspace(90.0, 135.0, 31)
WATER = 25.0 * np.arange(21)[:, None] < DEPTH


def marine_job(**stage):
    job = small_job(**{"iterations": 8, **stage})
    job["model"] |= {"sea_floor": DEPTH, "water_velocity": 1500.0, "density": "gardner"}
    return job


def earth_of(job, **model):
    return prepare(job | {"model": job["model"] | model}, inverting=True).earth


START_ERROR = relative(np.where(WATER, 1500, 2000), np.where(WATER, 1500, blob()))


@pytest.mark.parametrize(
    "stage",
    [
        {},
        {"method": "wri"},
        {"method": "fwi"},
        {"method": "fwi", "bregman": {}},
        {"invert": ["velocity", "attenuation"]},
        {"invert": ["complex"], "prior": "tv-magnitude-phase"},
        {"frequencies": [4.0, 6.0, 9.0], "batch": 1},
    ],
    ids=str,
)
def test_every_method_inverts_under_fixed_water(stage):
    result = parwri.invert(marine_job(**stage))
    assert result.error < 0.8 * START_ERROR
    assert result.velocity[WATER] == pytest.approx(1500, rel=1e-13)
    assert result.arrays["density"] == pytest.approx(
        np.where(WATER, 1000, 310 * result.velocity**0.25)
    )


def test_three_dimensions():
    job = small_job_3d(iterations=6, method="fwi")
    job["model"] |= {"sea_floor": 30 + np.indices((6, 8)).sum(axis=0), "density": "gardner"}
    arrays = parwri.invert(job).arrays
    assert arrays["fit/result_misfit"] < 0.3 * arrays["fit/start_misfit"]


def test_ignoring_the_density_spoils_the_model():
    job = marine_job()
    data = parwri.simulate(job)
    constant = job | {"model": job["model"] | {"density": 1000.0}}
    assert parwri.invert(constant, data).error > 1.5 * parwri.invert(job, data).error


def test_swapping_sources_and_receivers_on_both_sides_of_the_floor():
    job = marine_job(method="fwi", optimizer="cg", iterations=3)
    plain, swapped = (parwri.invert(job | {"solver": {"reciprocity": x}}) for x in (False, True))
    assert relative(swapped.velocity, plain.velocity) < 1e-8


def test_gardners_density_follows_the_velocity():
    job = marine_job(method="fwi", passes=3)
    start = np.where(WATER, 1000, 310 * 2000**0.25)
    frozen = job | {"model": job["model"] | {"density": start}}
    follows, stays = (parwri.invert(j, parwri.simulate(job)).batches for j in (job, frozen))
    assert follows[0]["misfit"] == pytest.approx(stays[0]["misfit"], rel=1e-6)
    assert stays[1]["start_misfit"] == pytest.approx(stays[0]["misfit"], rel=0.2)
    assert abs(follows[1]["start_misfit"] / stays[1]["start_misfit"] - 1) > 0.05


@pytest.mark.parametrize(
    "stage",
    [
        {"tv": {"weight": 3.0, "threshold": 0.9, "smoothing": 0.0}},
        {"constraints": [{"kind": "tv", "radius": 1.0}]},
        {"constraints": [{"kind": "slope", "axis": "z", "min": -0.1, "max": 0.1}]},
    ],
    ids=str,
)
def test_total_variation_does_not_pull_the_rock_towards_the_water(stage):
    job = marine_job(**stage)
    job["model"]["true"] = np.full((21, 31), 2005.0)
    assert np.abs(parwri.invert(job).velocity[~WATER] - 2005).max() < 10


def test_differences_within_a_region_have_their_adjoint():
    domain, random = Domain((1.0, 2.0), ~WATER), np.random.default_rng(0)
    x, p = random.random(WATER.shape), random.random((2, *WATER.shape))
    assert np.vdot(domain.gradient(x), p) == pytest.approx(np.vdot(x, domain.adjoint(p)))
    assert not domain.gradient(WATER * 1.0).any()


def test_the_floors_forms_agree(tmp_path):
    np.save(tmp_path / "all.npy", DEPTH)
    np.save(tmp_path / "few.npy", DEPTH[::10] / 1000)
    DEPTH.astype("<f4").tofile(tmp_path / "all.bin")
    np.savetxt(tmp_path / "column.txt", DEPTH)
    (tmp_path / "named.csv").write_text("Depth (m);x (km)\n135;0,75\n90;0\n")
    (tmp_path / "bare.txt").write_text("0 90\n750 135\n")
    files = ("all.npy", "all.bin", "column.txt", "named.csv", "bare.txt")
    resampled = {"path": tmp_path / "few.npy", "spacing": 250.0, "scale": 1000.0}
    for form in (resampled, *(tmp_path / name for name in files)):
        assert earth_of(marine_job(), sea_floor=form).floor.depth == pytest.approx(DEPTH)


def test_a_map_from_soundings(tmp_path):
    rows = [f"{x},{y},{60 + x / 10 + y / 5}\n" for x in (0, 350) for y in (0, 250)]
    (tmp_path / "map.csv").write_text("".join(["x,y,z\n", *rows]))
    y, x = 50.0 * np.indices((6, 8))
    found = earth_of(small_job_3d(), sea_floor=tmp_path / "map.csv").floor.depth
    assert found == pytest.approx(60 + x / 10 + y / 5)


def test_the_floor_from_the_headers_of_modelled_traces(tmp_path, capsys):
    job = marine_job() | {"synthetic": {"duration": 0.2, "wavelet": {"ricker": 3.0}}}
    assert cli("model", write_job(tmp_path, job), "--output", tmp_path / "shots.sgy") == 0
    job["data"] = {"path": tmp_path / "shots.sgy"}
    found = earth_of(job, sea_floor="headers").floor.depth
    assert found[2:-2] == pytest.approx(DEPTH[2:-2], abs=1e-3)
    job["data"]["headers"] = {"source_water_depth": 0, "receiver_water_depth": 0}
    with pytest.raises(parwri.InputError, match="water depths are all zero"):
        earth_of(job, sea_floor="headers")


def test_density_in_either_unit_and_any_format(tmp_path):
    density = np.where(WATER, 1030.0, blob())
    np.savetxt(tmp_path / "grams.csv", density / 1000, delimiter=",")
    np.save(tmp_path / "kilograms.npy", density)
    stated = {"path": tmp_path / "grams.csv", "unit": "g/cc"}
    for form in (density / 1000, tmp_path / "grams.csv", tmp_path / "kilograms.npy", stated):
        assert earth_of(marine_job(), density=form).density == pytest.approx(density)


def test_a_result_gives_its_density_to_another_job(tmp_path):
    result = parwri.invert(marine_job(iterations=1), output=tmp_path)
    found = earth_of(marine_job(), density=tmp_path / "result.h5").density
    assert np.array_equal(found, result.arrays["density"])


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        ({"density": np.where(WATER, 0, blob())}, "model.density: density must be positive"),
        ({"density": np.where(WATER, np.nan, blob())}, "model.density: density must be finite"),
        ({"density": -2000.0}, "model.density: density must be positive"),
        ({"density": np.where(WATER, 1.0, blob())}, "model.density: .* ambiguous"),
        ({"density": 125.0}, "model.density: .* ambiguous"),
        ({"density": {"value": 2000.0, "unit": "g/cm3"}}, "check the `unit`"),
        ({"density": {"value": 2000.0, "unit": "m/s"}}, "not a unit of a density"),
        ({"density": "gardener"}, 'or "gardner"'),
        ({"sea_floor": 520.0}, "model.sea_floor: .* outside the grid"),
        ({"sea_floor": -100.0}, "model.sea_floor: .* positive down"),
        ({"sea_floor": DEPTH[1:]}, "model.sea_floor: .* shape"),
        ({"sea_floor": DEPTH * np.nan}, "model.sea_floor: .* not finite"),
        ({"sea_floor": {"value": 100.0, "gradient": 0.1}}, "model.sea_floor: `gradient`"),
        ({"sea_floor": "headers"}, "model.sea_floor: .* needs SEG-Y"),
        ({"sea_floor": None}, "`water_velocity` needs `sea_floor`"),
    ],
)
def test_bad_input_is_refused(model, cause):
    with pytest.raises(parwri.InputError, match=cause):
        earth_of(marine_job(), **model)


@pytest.mark.parametrize(
    ("model", "named"),
    [
        ({}, "`model.density`"),
        ({"sea_floor": DEPTH}, "`model.density`"),
        ({"density": "gardner"}, "`model.sea_floor`"),
        ({"density": "gardner", "sea_floor": 200.0}, "`model.water_velocity`"),
        ({"density": "gardner", "sea_floor": DEPTH}, None),
        ({"density": 1000.0}, None),
        ({"start": 2000.0}, None),
    ],
)
def test_a_marine_job_is_warned_of_what_it_lacks(model, named):
    job = small_job()
    data = parwri.simulate(job)
    job["model"] |= {"start": np.where(WATER, 1500.0, 2000.0), "bounds": [1400.0, 2600.0]} | model
    notes = prepare(job, inverting=True, source=data._source()).notes
    warnings = [note for note in notes if note.startswith("warning")]
    assert len(warnings) == bool(named) and all(named in warning for warning in warnings)


def test_a_resumed_run_keeps_its_density(tmp_path):
    job = marine_job(frequencies=[5.0, 8.0], batch=1, iterations=2)
    for _ in range(3):
        with pytest.raises(parwri.Stopped):
            parwri.invert(job | {"run": {"wall_time": 1e-3}}, output=tmp_path, resume=True)
    with pytest.raises(parwri.InputError, match="density"):
        changed = job | {"model": job["model"] | {"density": None}}
        parwri.invert(changed, output=tmp_path, resume=True)
    resumed = parwri.invert(job, output=tmp_path, resume=True)
    assert relative(resumed.velocity, parwri.invert(job).velocity) < 1e-10
