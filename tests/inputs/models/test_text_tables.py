import tomllib

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from parwri.errors import InputError
from parwri.io.text import places
from parwri.io.text.cells import read_text
from parwri.io.text.tables import Form, read_table
from parwri.io.wavelets import read_wavelet


def read_positions(path, names):
    notes = []
    found = places.read_positions(path, "source", len(names), notes)
    assert notes == []
    return found


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_encodings_and_line_ends(save, encoding, end):
    text = 'path = "Göteborg.npy"\ndx = 25.0\n'
    assert read_text(save(text.replace("\n", end).encode(encoding))) == text


def test_a_code_page_is_refused_only_where_it_matters(save):
    assert tomllib.loads(read_text(save("dx = 1  # 25 µm".encode("cp1252")))) == {"dx": 1}
    with pytest.raises(InputError, match=r"line 2.*UTF-8"):
        read_text(save('\npath = "#1 Göteborg"'.encode("cp1252")))


def test_a_file_that_is_not_there(save, tmp_path):
    save("x", "JOB.TOML")
    with pytest.raises(InputError, match=r"does not exist, but JOB\.TOML does"):
        read_text(tmp_path / "job.toml")
    with pytest.raises(InputError, match="folder"):
        read_text(tmp_path)


@pytest.mark.parametrize(
    "text",
    [
        "x,z\n1250.5,20\n-100,7.5\n",
        "Line 7; shots, 2024\n\n Depth , X \n20,1250.5\n,\n7.5,-100",
        "sep=;\nname;X (m);Z [m];\nS1;1250,5;20;\nS2;−100;7,5;\n;;;\n",
        "x;z\n1.250,5;20\n-100;7,5\n",
        "x;z\n1\xa0250,5;20\n-100;7,5\n",
        '"x","z"\n"1,250.5","20"\n"-100","7.5"\n',
        'x,z\n"1250,5",20\n-100,"7,5"\n',
        "x_km\tz\tnote\n1,2505\t20\tfirst shot, weak\n-0,1\t7,5\t\n",
        "# x z\n1.2505D+03   20\n# moved\n-100 7.5\n",
        "x (m)  z (m)\n1250,5 20\n-100 7,5\n",
        "x,z\nkm,m\n1.2505,20\n-0.1,7.5\n",
        ",x,y,z\n0,1250.5,0,20\n1,-100,0,7.5\n",
        "Easting,Elevation (m)\n1250.5,-20\n-100,-7.5\n",
        "station x height\n- (km) (m)\n7 1.2505 -20\n8 -0.1 -7.5\n",
        "sx,sz,gx,gz\n1250.5,20,0,0\n-100,7.5,0,0\n",
        "Läge,,\n,source_x,source_z\n,1250.5,20\n,-100,7.5\n".encode("cp1252"),
    ],
)
def test_positions_as_people_save_them(save, text):
    assert_allclose(read_positions(save(text), "zx"), [[20, 1250.5], [7.5, -100]])


def test_a_depth_beside_an_elevation_counts_from_it_and_says_so(save):
    notes = []
    found = places.read_positions(save("x,elevation,depth\n5,10,30\n"), "source", 2, notes)
    assert found.tolist() == [[20, 5]] and notes[0].startswith("warning")


def test_3d_positions_in_feet(save):
    found = read_positions(save("y (ft),x (ft),z (ft)\n1,2,3\n"), "zyx")
    assert_allclose(found, [[0.9144, 0.3048, 0.6096]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("100,20\n200,20\n", 'put a line such as "x,z"'),
        ("x,level\n100,20\n", "no column z, depth or elevation"),
        ("x,z,Z (m)\n1,2,3\n", "both"),
        ("x_samples,z\n1,2\n", "in which unit"),
        ("x (km),z\nm,m\n1,2\n", "another unit"),
        ("x (deg),z\n1,2\n", "unit"),
        ("x,z\n", "no rows"),
        ("x,z\n100,20\n200,\n", "line 3: a value is missing"),
        ("x,z\n1OO,20\n200,20\n", 'line 2: "1OO" is not a number'),
        ("x,z\n#DIV/0!,20\n100,20\n", 'line 2: "#DIV/0!" is not a number'),
        ("name,x,z\nS1,100,20\nTotal,100,20\n", "line 3.*summary"),
        ("x,z\n100,NaN\n", "line 2.*not finite"),
        ("x,z\n100,5,20\n", "decimal commas"),
        ("x;z\n1.250;20\n", "thousands"),
        ('x,z\n"1,250",20\n', "thousands"),
        ("x;z\n1,5;2.5\n", "decimal mark"),
        ("x,y,z\n0,0,5\n10,10,5\n", "y varies"),
        (b"PK\x03\x04....", "workbook"),
    ],
)
def test_doubtful_positions_get_a_message(save, text, cause):
    with pytest.raises(InputError, match=rf"file\.csv.*{cause}"):
        read_positions(save(text), "zx")


@pytest.mark.parametrize(
    "content",
    [
        "0 0\n0.002 1\n0.004 -0.5\n",
        "Air gun 2\nTime (ms);Amplitude\n0;0\n2;1\n4;-0,5\n",
        "amplitude,time_s\n0,0\n1,0.002\n-0.5,0.004\n",
        np.array([[0, 0], [0.002, 1], [0.004, -0.5]]),
        np.array([[0, 0.002, 0.004], [0, 1, -0.5]]),
    ],
)
def test_wavelets(save, content):
    found = read_wavelet(save(content))
    assert_allclose([found.times, found.values[:, 0]], [[0, 0.002, 0.004], [0, 1, -0.5]])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1\n2\n", "`dt`"),
        (np.ones(5), "`dt`"),
        ("0 1 2\n1 2 3\n", "each = true"),
        ("0 1\n0 2\n", "increase"),
        ("0 0\n1 0\n", "zero"),
    ],
)
def test_bad_wavelets(save, content, cause):
    with pytest.raises(InputError, match=cause):
        read_wavelet(save(content))


@pytest.mark.parametrize(
    "text",
    [
        "1500 1500.5 1600\n2000\t2100 \t2200\n",
        "Model 3, final\n\n1500,1500.5,1600,\n2000,2100,2200,\n\n",
        "v1;v2;v3\r\n1500;1500,5;1600\r\n2000;2100;2200\r\n".encode("utf-16"),
        "% vp\n1500,0 1500,5 1600,0\n2000,0 2100,0 2200,0\n",
    ],
)
def test_text_models(load, save, text):
    assert_array_equal(load(save(text, "V.TXT")), [[1500, 1500.5, 1600], [2000, 2100, 2200]])


def test_a_run_of_values_needs_shape_and_order(load, save):
    path = save("1500 1501 1502 1503 1504\n1505 1506 1507\n")
    cube = load(path, shape=[2, 2, 2], order="yxz", ndim=3)
    assert_array_equal(cube - 1500, [[[0, 2], [4, 6]], [[1, 3], [5, 7]]])
    with pytest.raises(InputError, match="line 2: 3 values, but line 1 has 5"):
        load(path)


@pytest.mark.parametrize("first", ["1500,#N/A,1500", "#N/A,1500,1500", "1500,,", "15OO,1500,1500"])
def test_a_damaged_first_row_is_not_taken_for_a_title(load, save, first):
    with pytest.raises(InputError, match="line 1"):
        load(save(f"{first}\n1600,1600,1600\n1700,1700,1700\n"))


def test_remarks_beside_a_table_are_left_out(tmp_path):
    (path := tmp_path / "picks.csv").write_text("shot,who,time,note\n1,A,0.5,weak\n2,B,0.75,good\n")
    found = read_table(path, Form(("shot", "time")))
    assert found.warnings == []
    assert {name: x.tolist() for name, x in found.values.items()} == {
        "shot": [1, 2],
        "time": [0.5, 0.75],
    }
