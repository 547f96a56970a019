"""The entries of docs/reference/model-files.md, on the files as they are published."""

import re
import tomllib
from pathlib import Path

import pytest
from helpers import present

from parwri.cli.info import describe_model
from parwri.job.model import ModelTable

# Shape, least and greatest value, from separate decodings of the files.
EXPECTED = {
    "BP-model-true.mat": ((68, 188), 1486, 4510),
    "bp_tooth_long.dat": ((175, 600), 1445.7, 4918.1),
    "compass_velocity.mat": ((341, 1911), 1480, 4645.4),
    "marmhard.dat": ((122, 384), 1500, 5500),
    "marmousi_vp_20m_176x851.bin": ((176, 851), 1028, 4700),
    "vp_marmousi_bi": ((401, 1601), 1028, 4700),
    "xhlayr.vp": ((200, 100), 2000, 4000),
    "overthrust_model.h5": ((121, 401), 1500, 5500),
    "gas_chimney_vel.mat": ((201, 398), 2800, 5300),
    "gas_chimney_Q.mat": ((201, 398), 1 / 120, 1 / 20),
}
WATER_ROWS = {"marmhard.dat": 2, "marmousi_vp_20m_176x851.bin": 23, "vp_marmousi_bi": 27}


@pytest.mark.parametrize("name", EXPECTED)
def test_the_documented_entry_reads_the_published_file(public_data, load, name):
    manual = (Path(__file__).parents[3] / "docs/reference/model-files.md").read_text(
        encoding="utf-8"
    )
    entry = re.search(rf'`(\{{ path = "{re.escape(name)}".*\}})`', manual)[1]
    keys = tomllib.loads(f"model = {entry}")["model"]
    keys["path"] = next(public_data.glob(f"models/*/{name}"))
    step = keys["spacing"]
    step = tuple(step) if isinstance(step, list) else step
    values = load(**keys, step=step, quantity="alpha" if keys.get("unit") == "Q" else "velocity")
    shape, low, high = EXPECTED[name]
    assert values.shape == shape
    assert (values.min(), values.max()) == pytest.approx((low, high), rel=1e-4)
    assert (values[: WATER_ROWS.get(name, 0)] == 1500).all()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("image2d.rsf", (128, 512, 0.004, -1, 0.84575814)),
        ("seis.rsf", (357, 401, 0.004, -4.6744366, 4.437398)),
    ],
)
def test_published_rsf_files(public_data, name, expected):
    found = describe_model(ModelTable(path=str(present(public_data / "formats/rsf" / name))))
    assert [found[k] for k in ("traces", "samples", "dt", "min", "max")] == pytest.approx(expected)
