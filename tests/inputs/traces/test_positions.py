"""Headers, tables and navigation each give a part of a position, and none spoils another's."""

import numpy as np
import pytest
import records
from records import DEPTHS, GX, RECEIVERS, SHOTS, SX

import parwri
from parwri.inputs.problem import prepare
from parwri.inputs.traces.geometry import scan
from parwri.job.data import DataTable

RECORD, CHANNEL = 1 + np.arange(300) // 30, 1 + np.arange(300) % 30
ONES = np.ones((300, 8))


def numbered(folder, traces=ONES, **fields):
    return records.segy(folder / "shots.sgy", traces, **{"fldr": RECORD, "tracf": CHANNEL} | fields)


def table(path, **columns):
    rows = np.column_stack(np.broadcast_arrays(*columns.values()))
    np.savetxt(path, rows, "%.10g", ",", header=",".join(columns), comments="")
    return str(path)


def placed(path, ndim=2, **keys):
    """Return each trace's source and receiver, and the notes."""
    recording = scan(DataTable(path=str(path), **keys), ndim, 25.0)
    return *(x[recording.trace] for x in recording.survey.ends()), "\n".join(recording.notes)


def as_su(path):
    (su := path.with_suffix(".su")).write_bytes(path.read_bytes()[3600:])
    return su


@pytest.mark.parametrize(
    ("headers", "columns", "z", "origin"),
    [
        ({}, {}, 50, "the trace headers"),
        ({}, {"z": 7}, 7, "s.csv"),
        ({}, {"depth": 7}, 7, "s.csv"),
        ({}, {"elevation": 120}, -70, "s.csv and the trace headers"),
        ({}, {"elevation": -50}, 50, "s.csv"),
        ({"selev": 3000}, {"depth": 7}, -293, "s.csv and the trace headers"),
        ({"selev": 3000}, {"depth": 7, "elevation": 100}, -93, "s.csv"),
    ],
)
def test_a_table_replaces_only_what_it_states(tmp_path, headers, columns, z, origin):
    shots = table(tmp_path / "s.csv", record=1 + np.arange(10), x=SHOTS, **columns)
    sources, receivers, notes = placed(numbered(tmp_path, sx=0, **headers), sources=shots)
    assert sources == pytest.approx(np.c_[0 * SX + z, SX])
    assert receivers == pytest.approx(np.c_[0 * GX + DEPTHS[1], GX])
    (line,) = (line for line in notes.split("\n") if line.startswith("source positions: x"))
    assert line.split("; ")[0].endswith("from s.csv")
    assert any("z" in part.split(" from ")[0] and part.endswith(origin) for part in line.split(";"))


def test_a_shot_hole_that_a_table_drops_is_named(tmp_path):
    shots = table(tmp_path / "s.csv", record=1 + np.arange(10), x=SHOTS, elevation=-30)
    assert (
        "source depths, of up to 50 m, are left out" in placed(numbered(tmp_path), sources=shots)[2]
    )


def test_a_table_of_x_keeps_the_lines_y_but_not_a_maps(tmp_path):
    shots = table(tmp_path / "s.csv", record=1 + np.arange(10), x=SHOTS)
    spread = table(tmp_path / "r.csv", channel=1 + np.arange(30), x=RECEIVERS)
    straight = placed(numbered(tmp_path, sy=9000, gy=9000), sources=shots)
    on_map = numbered(tmp_path, sy=5e7 + 8 * SX, gy=5e7 + 8 * GX)
    for sources, receivers, notes in (straight, placed(on_map, sources=shots, receivers=spread)):
        assert np.c_[sources[:, 1], receivers[:, 1]] == pytest.approx(np.c_[SX, GX])
        assert "from the line" not in notes
    assert placed(numbered(tmp_path, sy=700), 3, sources=shots)[0][:, 1] == pytest.approx(70)


@pytest.mark.parametrize("moved", [SHOTS / 0.3048, SHOTS[::-1], SHOTS + 300])
def test_a_table_is_held_against_the_offset_header(tmp_path, moved):
    path = numbered(tmp_path, offset=GX - SX)
    for x, warned in ((SHOTS, False), (moved, True)):
        notes = placed(path, sources=table(tmp_path / "s.csv", record=1 + np.arange(10), x=x))[2]
        assert ("`offset` header" in notes) == warned


def test_the_depths_that_denise_repeats_in_y_move_nothing(tmp_path):
    fields = {"sy": 10 * DEPTHS[0], "gy": 10 * DEPTHS[1], "gelev": 10 * DEPTHS[1]}
    sources, receivers, _ = placed(as_su(records.segy(tmp_path / "p.sgy", ONES, **fields)))
    assert np.c_[sources, receivers] == pytest.approx(np.c_[0 * SX + 50, SX, 0 * GX + 250, GX])


def test_the_heights_of_specfem_get_a_warning_whose_cure_works(tmp_path):
    fields = {"sy": 4500, "gy": 2500, "gelev": 0, "sdepth": 0, "trid": 0}
    path = as_su(records.segy(tmp_path / "p.sgy", ONES, **fields))
    assert "SPECFEM2D" in placed(path)[2]
    cure = {"source_elevation": "sy", "receiver_elevation": "gy", "source_y": 0, "receiver_y": 0}
    sources, receivers, notes = placed(path, headers=cure)
    assert np.c_[sources, receivers] == pytest.approx(np.c_[0 * SX - 450, SX, 0 * GX - 250, GX])
    assert "warning" not in notes


def test_shots_beside_the_line_do_not_slide_it_without_a_word(tmp_path):
    path = numbered(tmp_path, sy=200)
    assert "state data.origin = [0, 0]" in placed(path)[2]
    _, receivers, notes = placed(path, origin=(0.0, 0.0))
    assert receivers[:, -1] == pytest.approx(GX, abs=0.5)
    assert "warning" not in notes


def test_channels_at_one_place_keep_their_identity_until_the_exclusions(tmp_path):
    traces = np.repeat(records.pressure(), 2, axis=0)
    traces[1::2] = np.random.default_rng(0).normal(0, traces.std(), (300, records.SAMPLES))
    fields = {"sx": 10 * SX.repeat(2), "gx": 10 * GX.repeat(2), "fldr": RECORD.repeat(2)}
    path = records.segy(tmp_path / "two.sgy", traces, tracf=1 + np.arange(60), **fields)
    assert "such as 1, 2, and are averaged. If they are the components" in placed(path)[2]
    result = parwri.invert(records.job(path, exclude={"channels": list(range(2, 61, 2))}))
    assert not result.warnings and np.abs(result.velocity - records.SPEED).max() < 10


def test_an_excluded_record_takes_no_other_blow_with_it(tmp_path):
    traces = np.vstack([records.pressure(), -records.pressure()[:30]])
    path = records.segy(tmp_path / "s.sgy", traces, fldr=np.append(RECORD, [11] * 30))
    problem = prepare(records.job(path, exclude={"records": [11, 4]}), inverting=True)
    assert problem.survey.folds()[0].tolist() == [30] * 3 + [0] + [30] * 6
    assert (problem.source.trace[300:] == -1).all()
    assert problem.source.channel[:300].tolist() == CHANNEL.tolist()
