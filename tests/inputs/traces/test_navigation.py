"""Positions from SPS and P1/90, written here by the standards' columns."""

import numpy as np
import pytest
import records
from records import GX, RECEIVERS, SHOTS, SX

from parwri import InputError
from parwri.inputs.traces.geometry import scan
from parwri.job.data import DataTable

RECORD, CHANNEL = 7 + np.arange(300) // 30, 1 + np.arange(300) % 30
FRAME = {"origin": (4e5, 5e6), "azimuth": float(np.degrees(np.arctan2(3, 4)))}


def east_north(x, unit=1.0):
    return (4e5 + 0.6 * x) / unit, (5e6 + 0.8 * x) / unit


def point(new, kind, number, x, depth, elevation, unit):
    east, north = east_north(x, unit)
    place = f"{east:9.1f}{north:10.1f}{elevation / unit:6.1f}  1120000"
    if new:
        return f"{kind}{10:10.2f}{number:10.2f}  1G1   0{depth / unit:4.1f}   0 0   0.0{place}"
    return f"{kind}{'LINE-A':<16}{number:8d}1G1   0{depth / unit:4.1f}   0 0    {place}"


def relation(new, record, source, channels, points):
    if new:
        ends = f"{channels[0]:5d}{channels[1]:5d}1{10:10.2f}{points[0]:10.2f}{points[1]:10.2f}1"
        return f"XTAPE01{record:8d}11{10:10.2f}{source:10.2f}1{ends}"
    ends = f"{channels[0]:4d}{channels[1]:4d}1{'LINE-A':<16}{points[0]:8d}{points[1]:8d}1"
    return f"XTAPE01{record:4d}11{'LINE-A':<16}{source:8d}1{ends}"


def sps(new=True, header=True, unit=1.0):
    """Channel 1 lies at the far end, and the spread has two parts."""
    top = [f"{'H00 SPS format version num.':<32}SPS{' 2.1' if new else '001'};"] * header
    top += [f"{'H201Factor to metre':<32}{unit:.8f};"] * (unit != 1)
    sources = [point(new, "S", 500 + i, x, 12, 30, unit) for i, x in enumerate(SHOTS)]
    receivers = [point(new, "R", 100 + 2 * i, x, 0, 25, unit) for i, x in enumerate(RECEIVERS)]
    parts = ((1, 10), (158, 140)), ((11, 30), (138, 100))
    relations = [relation(new, 7 + i, 500 + i, *part) for i in range(10) for part in parts]
    return {
        f"line.{s}": top + rows
        for s, rows in zip("srx", (sources, receivers, relations), strict=True)
    }


def p190(streamers=1):
    lines = [f"{'H0100SURVEY AREA':<32}TEST", f"{'H2000GRID UNITS':<32}1{'METRES':<24}{1:15.12f}"]
    for i, x in enumerate(SHOTS):
        east, north = east_north(x)
        for kind, aside in (("V", 99), ("S", 0)):
            name = f"{kind}{'LINE-1':<12}   11 {900 + i:6d}450000.00N0030000.00E"
            lines.append(f"{name}{east + aside:9.1f}{north:9.1f} 410.0123120000")
        groups = [
            f"{1 + j % (30 // streamers):4d}" + "{:9.1f}{:9.1f} 8.5".format(*east_north(g))
            for j, g in enumerate(RECEIVERS[::-1])
        ]
        # Ships also list the groups from the last to the first.
        lines += [
            f"R{''.join(groups[j : j + 3][::-1])}{1 + j * streamers // 30}"
            for j in range(27, -1, -3)
        ]
    return {"line.p190": lines}


def scanned(folder, files, keys=None, **fields):
    for name, lines in files.items():
        (folder / name).write_text("\r\n".join(lines) + "\r\n")
    blank = {"sx": 0, "gx": 0, "gelev": 0, "fldr": RECORD, "tracf": 31 - CHANNEL} | fields
    path = records.segy(folder / "shots.sgy", np.ones((300, 8)), **blank)
    options = {"path": str(path), "navigation": str(folder / "line.*")} | FRAME | (keys or {})
    return scan(DataTable(**options), 2, 25.0)


def assert_placed(recording, depths, within=0.07):
    sources, receivers = (x[recording.trace] for x in recording.survey.ends())
    assert sources[:, [0, -1]] == pytest.approx(np.c_[0 * SX + depths[0], SX], abs=within)
    assert receivers[:, [0, -1]] == pytest.approx(np.c_[0 * GX + depths[1], GX], abs=within)
    assert not [line for line in recording.notes if "warning" in line]


@pytest.mark.parametrize("new", [True, False])
@pytest.mark.parametrize(("header", "unit"), [(True, 1.0), (False, 1.0), (True, 0.9144)])
def test_sps_places_each_record_and_channel(tmp_path, new, header, unit):
    recording = scanned(tmp_path, sps(new, header, unit))
    assert_placed(recording, (-18, -25))
    line = ["line 10"] * new
    assert recording.survey.field.words("shot", 2) == [*line, "record 8", "station 501"]


def test_sps_without_relations_goes_by_the_headers_stations(tmp_path):
    files = {name: lines for name, lines in sps().items() if name != "line.x"}
    with pytest.raises(InputError, match=r"add the SPS relation"):
        scanned(tmp_path, files)
    keys = {"headers": {"receiver_station": "cdp"}}
    assert_placed(scanned(tmp_path, files, keys, ep=493 + RECORD, cdp=98 + 2 * CHANNEL), (-18, -25))


@pytest.mark.parametrize("streamers", [1, 2])
@pytest.mark.parametrize("field", ["ep", "fldr"])
def test_p190_places_each_shot_point_and_group(tmp_path, streamers, field):
    recording = scanned(tmp_path, p190(streamers), **{field: 893 + RECORD})
    assert_placed(recording, (50, 8.5))
    assert set(recording.soundings[:, 0]) == {410}


def test_traces_that_the_navigation_lacks_are_left_out_and_named(tmp_path):
    files = sps()
    del files["line.x"][-1]
    recording = scanned(tmp_path, files)
    assert recording.survey.count == 280
    assert any("without a position, and left out: trace 271" in line for line in recording.notes)


@pytest.mark.parametrize(
    ("name", "line", "change", "message"),
    [
        ("line.r", 3, lambda x: f"R {x[1:]}", "line 4"),
        ("line.r", 3, lambda x: x.replace("104.00", "105.00"), "no R line gives .* 104"),
        ("line.r", 3, lambda x: x.replace("104.00", "102.00"), "given before"),
        ("line.s", 1, lambda x: x[:46] + x[46:].replace(".", "0", 1), "with a point"),
        ("line.x", 2, lambda x: x.replace("500.00", "501.00"), "another source"),
    ],
)
def test_damaged_sps_is_refused_with_its_line(tmp_path, name, line, change, message):
    files = sps()
    files[name][line] = change(files[name][line])
    with pytest.raises(InputError, match=message):
        scanned(tmp_path, files)


def test_p190_of_another_line_is_refused(tmp_path):
    with pytest.raises(
        InputError, match="shot points 900 to 909, and the traces have the records 7"
    ):
        scanned(tmp_path, p190())


def test_a_group_that_one_shot_lacks_moves_no_other(tmp_path):
    lines = p190(2)["line.p190"]
    row = next(i for i, line in enumerate(lines) if line[0] == "R" and line[-1] == "1")
    lines[row] = lines[row][:27] + " " * 26 + lines[row][53:]
    recording = scanned(tmp_path, {"line.p190": lines}, fldr=893 + RECORD)
    assert np.flatnonzero(recording.trace < 0).tolist() == [16]
    receivers = recording.survey.ends()[1][np.delete(recording.trace, 16)]
    assert receivers[:, 1] == pytest.approx(np.delete(GX, 16), abs=0.07)


def test_p190_in_feet_has_whole_coordinates(tmp_path):
    lines = [f"{code:<32}2{'FEET':<24}0.304800000000" for code in ("H2000", "H2001")]
    for i, x in enumerate(SHOTS):
        east, north = np.rint(east_north(x, 0.3048)).astype(int)
        lines.append(f"S{'L':<12}   11 {7 + i:6d}450000.00N0030000.00E{east:9d}{north:9d}  1000")
        for j, g in enumerate(RECEIVERS[::-1]):
            east, north = np.rint(east_north(g, 0.3048)).astype(int)
            lines.append(f"R{j + 1:4d}{east:9d}{north:9d}  30".ljust(79) + "1")
    assert_placed(scanned(tmp_path, {"line.p190": lines}), (50, 9.144), within=0.25)


FEET, BLANK = f"{'H20 Grid units':<32}FEET;", f"{'H201Factor to metre':<32}N/A;"


@pytest.mark.parametrize(
    ("first", "others", "keys"),
    [([FEET, BLANK], [FEET, BLANK], {}), ([FEET], [], {}), ([], [], {"unit": "ft"})],
)
def test_sps_is_in_feet_wherever_that_is_stated(tmp_path, first, others, keys):
    files = {name: rows[2:] for name, rows in sps(unit=0.9144).items()}
    files = {name: (first if name == "line.s" else others) + rows for name, rows in files.items()}
    frame = {"origin": (4e5 / 3, 5e6 / 3)}  # The numbers were yards.
    recording = scanned(tmp_path, files, keys | frame)
    receivers = recording.survey.ends()[1][recording.trace]
    assert 3 * receivers[:, [0, -1]] == pytest.approx(np.c_[0 * GX - 25, GX], abs=0.07)


def test_sps_whose_unit_and_factor_disagree_is_refused(tmp_path):
    files = {n: [FEET, BLANK.replace("N/A", "1.0"), *rows] for n, rows in sps().items()}
    with pytest.raises(InputError, match="line 2: the factor to metres is 1, and line 1 says feet"):
        scanned(tmp_path, files)


def test_nodes_of_which_sps_has_only_the_water_depth_stay_on_the_floor(tmp_path):
    files = sps()
    files["line.r"][1:] = [
        f"{row[:30]}    {row[34:40]} 810.0{row[46:65]}  -0.2" for row in files["line.r"][1:]
    ]
    assert_placed(scanned(tmp_path, files, gelev=-8100), (-18, 810.2))
    assert "every receiver is at z = 0.2" in scanned(tmp_path, files).notes[-1]
    cure = {"headers": {"receiver_depth": "gwdep"}}
    assert_placed(scanned(tmp_path, files, cure), (-18, 810))
