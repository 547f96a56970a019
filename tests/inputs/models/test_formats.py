import io
import json
import struct
import tracemalloc
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
import scipy.io
import segyio
from numpy.testing import assert_allclose, assert_array_equal

from parwri.cli.convert import convert_model
from parwri.cli.info import describe_model
from parwri.errors import InputError
from parwri.job.model import ModelTable

V = np.random.default_rng(0).integers(1500, 4500, (6, 9)).astype(float)
CUBE = np.random.default_rng(1).integers(1500, 4500, (4, 3, 5)).astype(float)


def table(path, **keys):
    return ModelTable(path=str(path), **keys)


@pytest.mark.parametrize("values", [V, CUBE], ids=["2d", "3d"])
@pytest.mark.parametrize("suffix", [".npy", ".H5", ".SGY", ".rsf", ".bin", ".NPY"])
def test_round_trip_keeps_values_spacing_and_origin(load, save, tmp_path, values, suffix):
    step, start = (12.5, 40.0, 1 / 3)[: values.ndim], (-25.0, 6.1e6, 512345.25)[: values.ndim]
    source = table(save(values / 1000), unit="km/s", spacing=step, origin=start)
    keys = convert_model(source, tmp_path / f"out{suffix}")
    assert_allclose(load(**keys, step=step, start=start, ndim=values.ndim), values)
    found = describe_model(ModelTable(**keys))
    assert_allclose([found["spacing"], found["origin"]], [step, start], rtol=1e-14)
    assert json.loads(json.dumps(found, allow_nan=False))["shape"] == list(values.shape)
    assert not list(tmp_path.glob(".partial*"))


@pytest.mark.parametrize("suffix", [".h5", ".sgy", ".rsf"])
def test_convert_invents_no_unit_and_no_spacing(load, save, tmp_path, suffix):
    keys = convert_model(table(save(CUBE / 1024)), tmp_path / f"out{suffix}")
    assert not {"unit", "spacing"} & describe_model(ModelTable(**keys)).keys()
    assert_allclose(load(**keys, unit="km/s", ndim=3), CUBE / 1.024)


def test_convert_resamples_and_never_overwrites(save, tmp_path):
    source, target = table(save(V), spacing=10), tmp_path / "fine.npy"
    convert_model(source, target, spacing=(5.0,))
    with pytest.raises(InputError, match="exists"):
        convert_model(source, target)
    assert_array_equal(np.load(target)[::2, ::2], V)
    with pytest.raises(InputError, match="must end in"):
        convert_model(source, tmp_path / "v.mat")


def test_segyio_reads_a_written_cube_by_its_lines(save, tmp_path):
    convert_model(table(save(CUBE), spacing=[5, 20, 12.5], origin=[0, 0, 100]), tmp_path / "v.sgy")
    with segyio.open(tmp_path / "v.sgy") as file:
        assert_array_equal(segyio.tools.cube(file), CUBE.transpose(1, 2, 0))
        assert_array_equal(file.samples, [0, 5, 10, 15])
        assert file.header[6][segyio.su.cdpx] / -file.header[6][segyio.su.scalco] == 112.5


def test_foreign_segy(load, tmp_path):
    path = tmp_path / "model.vp"
    segyio.tools.from_array(str(path), np.ascontiguousarray(CUBE.transpose(2, 1, 0), "f4"))
    assert_array_equal(load(path, shape=CUBE.shape, order="xyz", ndim=3), CUBE)
    assert_array_equal(load(path), CUBE.transpose(0, 2, 1).reshape(4, 15))
    with pytest.raises(InputError, match="state `order`"):
        load(path, shape=CUBE.shape, ndim=3)
    with pytest.raises(InputError, match="traces of 4 samples"):
        load(path, shape=CUBE.shape, order="zyx", ndim=3)


@pytest.mark.parametrize("values", [V, CUBE], ids=["2d", "3d"])
def test_xdmf_describes_the_dataset_with_depth_as_z(save, tmp_path, values):
    step = (5.0, 20.0, 10.0)[-values.ndim :]
    convert_model(table(save(values), unit="m/s", spacing=step), tmp_path / "a&b.h5")
    _, spacing, item = ElementTree.parse(tmp_path / "a&b.xdmf").iter("DataItem")
    assert item.text == "a&b.h5:/velocity"
    assert item.get("Dimensions") == ("6 1 9" if values.ndim == 2 else "4 3 5")
    assert float(spacing.text.split()[0]) == step[0]


def test_a_result_gives_the_dataset_of_the_quantity_on_its_own_grid(load, tmp_path):
    path = tmp_path / "result.h5"
    with h5py.File(path, "w") as file:
        file.attrs.update(format_version=1, spacing=[10.0, 20.0], origin=[0.0, 100.0])
        file.update({"velocity": V, "alpha": 10 / V, "batches/0/velocity": V + 1, "misfit": [1.0]})
    grid = {"step": (10.0, 20.0), "start": (0.0, 140.0)}
    assert_array_equal(load(path, **grid), V[:, 2:])
    assert_array_equal(load(path, **grid, quantity="alpha"), 10 / V[:, 2:])
    assert_array_equal(load(path, **grid, dataset="/batches/0/velocity"), V[:, 2:] + 1)
    with h5py.File(path, "a") as file:
        del file["alpha"]
    with pytest.raises(InputError, match='no array of numbers "alpha"'):
        load(path, **grid, quantity="alpha")


def save_v73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.update({name: np.atleast_2d(value).T for name, value in variables.items()})
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.mark.parametrize("write", [scipy.io.savemat, save_v73])
def test_matlab_arrays_look_as_in_matlab(load, tmp_path, write):
    path = tmp_path / "v.mat"
    write(path, {"vp": CUBE.astype("u2"), "dx": 10.0, "x": np.arange(5.0)})
    assert_array_equal(load(path, ndim=3), CUBE)
    write(path, {"vp": V, "vs": V / 2})
    assert_array_equal(load(path, dataset="vs"), V / 2)
    with pytest.raises(InputError, match=r"vp \(6, 9\), vs \(6, 9\).*`dataset`"):
        load(path)
    arrays = describe_model(table(path))["arrays"]
    assert [(a["dataset"], a["max"]) for a in arrays] == [("vp", V.max()), ("vs", V.max() / 2)]


def test_raw_binary_needs_its_layout_stated(load, save):
    keys = {"shape": V.shape, "order": "xz"}
    path = save(V.T.astype(">i2").tobytes(), "v")
    assert_array_equal(load(path, **keys, sample_type="int16", byte_order="big"), V)
    with pytest.raises(InputError, match="16 bits"):
        load(path, **keys)
    path = save(V.T.astype(">f4").tobytes(), "v.dat")
    for given, cause in [({}, "`shape`"), ({"shape": V.shape}, "`order`"), (keys, '"big"')]:
        with pytest.raises(InputError, match=cause):
            load(path, **given)


def test_rsf_history_units_and_moved_values(load, save):
    save(V.T.astype(">i4").tobytes(), "v.rsf@")
    header = 'n1=3 in="old"\nsfput\n n1=6 n3=9 data_format="xdr_int" in="/gone/v.rsf@" '
    path = save(header + 'd1=0.01 d3=0.01 o3=1 unit1=km unit3="km"', "v.rsf")
    assert_array_equal(load(path, start=(0.0, 1000.0)), V)
    path = save(header + "d1=0.01 d3=0.01", "v.rsf")
    with pytest.raises(InputError, match=r"d1=0\.01 unit1=\?.*`spacing`"):
        load(path)
    assert_array_equal(load(path, spacing=10), V)


def test_ascii_rsf(load, save):
    save("1500 1600\n1700 1800 1900 2000\n", "v.txt")
    path = save("in=v.txt n1=2 n2=3 data_format=ascii_float", "v.H")
    assert_array_equal(load(path), [[1500, 1700, 1900], [1600, 1800, 2000]])


@pytest.mark.parametrize("suffix", [".npy", ".h5", ".sgy", ".rsf", ".bin", ".mat"])
def test_a_file_cut_anywhere_is_refused_by_name(load, save, tmp_path, suffix):
    path = tmp_path / f"whole{suffix}"
    if suffix == ".mat":
        scipy.io.savemat(path, {"v": V})
        keys = {"path": path}
    else:
        keys = convert_model(table(save(V), spacing=10), path)
    whole = path.read_bytes()
    for length in {0, 3, 9, 127, *range(20, len(whole), len(whole) // 25), len(whole) - 1}:
        with pytest.raises(InputError, match="cut"):
            load(**keys | {"path": save(whole[:length], f"cut{suffix}")})


def test_absurd_headers_are_refused_in_little_memory(load, save, tmp_path):
    header, matlab = io.BytesIO(), io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (20000, 20000)}
    np.lib.format.write_array_header_1_0(header, fields)
    scipy.io.savemat(matlab, {"v": V})
    with h5py.File(tmp_path / "v.h5", "w") as file:
        file.create_dataset("v", (20000, 20000), "f4", chunks=(10, 10))
    dimensions = struct.pack("<ii", 6, 9), struct.pack("<ii", 20000, 20000)
    paths = [
        save(header.getvalue() + bytes(80), "v.npy"),
        save(b'n1=2000000000 n2=2000000000 in="stdin"\x0c\x0c\x04' + bytes(80), "v.rsf"),
        save(matlab.getvalue().replace(*dimensions), "v.mat"),
        tmp_path / "v.h5",
    ]
    tracemalloc.start()
    try:
        for path in paths:
            with pytest.raises(InputError, match="header is wrong"):
                load(path)
        assert tracemalloc.get_traced_memory()[1] < 1e7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("dtype", [object, complex, "U4"])
def test_only_real_numbers_are_read_and_nothing_is_unpickled(load, save, dtype):
    with pytest.raises(InputError, match="not real numbers"):
        load(save(V.astype(dtype)))


def test_info_counts_values_that_are_not_finite(save):
    found = describe_model(table(save(np.array([[1, np.nan], [np.inf, 3]]))))
    assert (found["min"], found["max"], found["not_finite"]) == (1, 3, 2)


@pytest.mark.parametrize("byte_order", "<>")
def test_su_model(load, save, byte_order):
    header = bytes(114) + struct.pack(f"{byte_order}H", len(V)) + bytes(124)
    content = b"".join(header + trace.astype(f"{byte_order}f4").tobytes() for trace in V.T)
    assert_array_equal(load(save(content, "v.SU")), V)
