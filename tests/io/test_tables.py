"""Any spelling of a table gives its values, or a refusal."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from parwri import InputError
from parwri.io.text.tables import Form, read_table

SPELLINGS = {
    "record": ["record", "FFID", "FieldRecord", "record_no"],
    "channel": ["channel", "Chan", "TraceNumber", "tracf"],
    "source_x": ["source_x", "SourceX", "sx", "x_shot"],
    "elevation": ["elevation", "Elev", "HEIGHT"],
    "time": ["time", "t", "Pick", "first_break", "TravelTime"],
    "error": ["error", "err", "sigma"],
}
LENGTHS, TIMES = {"": 1, "m": 1, "km": 1e3, "ft": 0.3048}, {"": 1, "s": 1, "ms": 1e-3, "µs": 1e-6}
UNITS = {"source_x": LENGTHS, "elevation": LENGTHS, "time": TIMES, "error": TIMES}
FORM = Form(list(SPELLINGS), gaps=("time",))
TITLES = ["Line 7", "# picked on 3 May 2024", "Survey 12 of 2024; first breaks", "% time picks", ""]


@st.composite
def tables(draw):
    """A text, its values by meaning, and whether it has a column that nothing explains."""
    names = draw(st.permutations(list(SPELLINGS)))[: draw(st.integers(2, 6))]
    delimiter, count = draw(st.sampled_from([",", ";", "\t", "  ", "|"])), draw(st.integers(3, 7))
    style = draw(st.sampled_from(["{} ({})", "{} [{}]", "{}_{}", "{}_in_{}", "row"]))
    comma = delimiter in ";\t" and draw(st.booleans())
    random, columns, values = np.random.default_rng(draw(st.integers(0, 99))), [], {}
    for name in names:
        unit = draw(st.sampled_from(list(UNITS.get(name, [""]))))
        numbers = random.integers(1, 9999, count) / (16 if name in UNITS else 1)
        cells = [f"{x:.4f}" if name in UNITS else f"{x:.0f}" for x in numbers]
        if name == "time" and draw(st.booleans()):
            cells[1], numbers[1] = "NaN" if delimiter == "  " else "", np.nan
        values[name] = numbers * UNITS.get(name, {"": 1})[unit]
        heading = draw(st.sampled_from(SPELLINGS[name]))
        if unit and style != "row":
            heading, unit = style.format(heading, unit), ""
        columns.append([heading, unit, *(x.replace(".", ",") if comma else x for x in cells)])
    if strange := draw(st.booleans()):
        columns.insert(draw(st.integers(0, len(names))), ["quality", "", *["3"] * count])
    if draw(st.booleans()):
        columns.append(["remark", "", *["weak"] * count])
    if draw(st.booleans()):
        columns.insert(0, ["", "", *map(str, range(count))])
    rows = [delimiter.join(row) for row in zip(*columns, strict=True)]
    if not any(column[1] for column in columns):
        del rows[1]
    rows.insert(len(rows) - 1, draw(st.sampled_from(["", "# moved"])))
    return "\n".join([*draw(st.lists(st.sampled_from(TITLES), max_size=2)), *rows]), values, strange


def test_spellings_units_and_orders_give_the_same_values(tmp_path):
    path, refused = tmp_path / "table.txt", []

    @settings(max_examples=300)
    @given(tables())
    def read(case):
        text, values, strange = case
        path.write_text(text, "utf-8")
        try:
            table = read_table(path, FORM)
        except InputError:
            refused.append(text)
            return
        assert table.values.keys() == values.keys()
        for name, column in values.items():
            assert table[name] == pytest.approx(column, nan_ok=True)
        assert len(table.warnings) == strange

    read()
    assert len(refused) < 10, refused


@pytest.mark.parametrize(
    ("text", "names", "time", "warning"),
    [
        ("record,time (ms)\n1,500\n", ["record", "time"], 0.5, None),
        ("a,b_ms\n1,500\n", ["record", "time"], 0.5, None),
        ("1,7,500\n", ["record", "", "time (ms)"], 0.5, None),
        ("# times in ms\nrecord,time\n1,500\n", None, 500, 'a title speaks of "ms"'),
        ("record,time,\n1,0.5,9\n", None, None, None),
    ],
)
def test_units_hold_under_stated_names_and_doubts_are_told(tmp_path, text, names, time, warning):
    (path := tmp_path / "table.csv").write_text(text)
    if time is None:
        with pytest.raises(InputError, match="3 values for 2 columns"):
            read_table(path, FORM, names)
        return
    table = read_table(path, FORM, names)
    assert table["time"].tolist() == [time]
    assert [warning in line for line in table.warnings] == [True] * bool(warning)
