"""Tables that name stations as the field does, on a line that was shot from east to west."""

import numpy as np
import pytest
import records
from helpers import cli, write_job
from records import GX, SX

import parwri
from parwri.inputs.pick_tables import write_picks
from parwri.inputs.problem import prepare

RECORD, CHANNEL = 110 - np.arange(300) // 30, 30 - np.arange(300) % 30
EAST, NORTH = (lambda x: 5e5 + 0.6 * x), (lambda x: 6e6 + 0.8 * x)
TIME = np.hypot(GX - SX, 200) / (1900 + SX / 10 + GX / 20)
NAMINGS = {
    "FFID,Chan": (RECORD, CHANNEL),
    "shot,channel": (RECORD, CHANNEL),
    "SP,station": (2000 + SX / 10, 1000 + GX / 20),
    "record,receiver_station": (RECORD, 1000 + GX / 20),
    "source_x,receiver_x": (SX + 1, GX - 2),
    "sx,sy,gx,gy": (EAST(SX), NORTH(SX), EAST(GX), NORTH(GX)),
    "shot,receiver,sx,gx": (RECORD, CHANNEL, SX, GX),
}


@pytest.fixture
def job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    order = np.random.default_rng(0).permutation(300)
    fields = {"fldr": RECORD, "tracf": CHANNEL, "ep": 2000 + SX / 10, "cdp": 1000 + GX / 20}
    for end, x in (("s", SX), ("g", GX)):
        fields |= {f"{end}x": 10 * EAST(x), f"{end}y": 10 * NORTH(x)}
    traces = records.pressure() * (GX != 620)[:, None]
    path = records.segy(
        tmp_path / "s.sgy", traces[order], **{k: x[order] for k, x in fields.items()}
    )
    frame = {"origin": [5e5, 6e6], "azimuth": np.degrees(np.arctan2(3, 4))}
    return records.job(path, headers={"receiver_station": "cdp"}, **frame)


def table(heading, *columns):
    np.savetxt("table.csv", np.column_stack(columns), "%.10g", ",", header=heading, comments="")
    return "table.csv"


def picked(job, path):
    return prepare(job | {"stage": [{"method": "tomography", "picks": path}]}, inverting=True)


def warnings(problem):
    return [line for line in problem.notes if line.startswith("warning")]


@pytest.mark.parametrize("heading", NAMINGS)
def test_every_naming_puts_the_picks_on_their_traces(job, heading):
    problem = picked(job, table(f"{heading},time", *NAMINGS[heading], TIME))
    assert problem.picks.time == pytest.approx(TIME)
    assert warnings(problem) == []


def test_the_logs_numbers_get_a_warning_where_they_could_be_channels(job):
    problem = picked(job, table("shot,receiver,time", 111 - RECORD, CHANNEL, TIME))
    assert "If it is theirs, head it `channel`" in "".join(warnings(problem))
    with pytest.raises(parwri.InputError, match="head them `record` and `channel`"):
        picked(job, table("shot,receiver,time", RECORD, CHANNEL, TIME))


def test_written_picks_name_their_traces_beyond_doubt(job, tmp_path):
    first = picked(job, table("record,channel,time,error", RECORD, CHANNEL, TIME, TIME / 50))
    write_picks(first.picks, first.source, tmp_path / "picks.csv")
    again = picked(job, "picks.csv")
    assert again.picks.time == pytest.approx(TIME, rel=1e-5)
    assert warnings(again) == []


@pytest.mark.parametrize("axes", ["#x y", "# x z", "# x y z", "# no heading at all"])
def test_pygimlis_picks(job, tmp_path, axes):
    sensors = [(x, -50) for x in records.SHOTS] + [(x, -250) for x in records.RECEIVERS]
    lines = ["40 # sensors", axes, *(f"{x} {up}" + " 0" * (axes == "# x y z") for x, up in sensors)]
    lines += ["300", "# g s t/ms err valid"]
    lines += [
        f"{11 + i % 30} {1 + i // 30} {1e3 * t} 0.002 {int(i != 5)}" for i, t in enumerate(TIME)
    ]
    (tmp_path / "picks.sgt").write_text("\n".join([*lines, "0"]))
    problem = picked(job, "picks.sgt")
    assert problem.picks.time == pytest.approx(np.delete(TIME, 5))
    assert set(problem.picks.error) == {0.002}
    assert warnings(problem) == []


def test_weights_and_exclusions_by_the_fields_numbers(job, tmp_path):
    (tmp_path / "w.csv").write_text("record,channel,weight\n103,,0.5\n,7,0.25\n109,2,0.1\n")
    job["data"] |= {"weights": "w.csv", "exclude": {"records": [101], "channels": [30]}}
    expected = np.where(RECORD == 103, 0.5, 1) * np.where(CHANNEL == 7, 0.25, 1)
    expected[(RECORD == 109) & (CHANNEL == 2)] = 0.1
    weights = prepare(job, inverting=True).survey.weights
    assert weights == pytest.approx(expected[(RECORD != 101) & (CHANNEL != 30)])


def test_wavelets_go_to_the_records_that_they_name(job, tmp_path):
    numbers, pulse = np.arange(101, 111), np.hanning(9)
    heading = ",".join(f"FFID {number}" for number in numbers)
    traces = records.segy(tmp_path / "w.sgy", np.outer(numbers, pulse), fldr=numbers)
    for keys in ({"path": table(heading, np.outer(pulse, numbers)), "dt": 0.004}, {"path": traces}):
        problem = prepare(job | {"survey": {"wavelet": keys | {"each": True}}}, inverting=True)
        assert problem.signature.wavelet.values[4] == pytest.approx(RECORD[::30])
        assert problem.signature.wavelet.times == pytest.approx(0.004 * np.arange(9))


def test_the_log_gives_the_fields_numbers_beside_its_own(job, tmp_path, capsys):
    job["data"] |= {"path": "s.sgy", "measure": False, "condition": False}
    job["stage"][0] |= {"iterations": 1, "method": "fwi"}
    assert cli("run", write_job(tmp_path, job)) == 0
    assert "receiver 16 (channel 15, station 1031, x = 620 m)" in "".join(capsys.readouterr())


@pytest.mark.parametrize(
    ("heading", "columns", "message"),
    [
        ("record,channel,time", (RECORD + 50, CHANNEL, TIME), "no shot has this record"),
        ("sx,gx,time", (SX + 60, GX, TIME), "no shot has this position"),
        ("record,channel,time", (RECORD, CHANNEL, 1e3 * TIME), 'records end at 1.6 s.*"time .ms."'),
        ("record,channel,time (us)", (RECORD, CHANNEL, 1e3 * TIME), "the picks have a velocity"),
        ("record,channel,time,err", (RECORD, CHANNEL, TIME, 2 + 0 * TIME), '"error .ms."'),
        ("record,time", (RECORD, TIME), "no column that names the receivers"),
    ],
)
def test_picks_that_do_not_fit_the_records_are_refused(job, heading, columns, message):
    with pytest.raises(parwri.InputError, match=message):
        picked(job, table(heading, *columns))
