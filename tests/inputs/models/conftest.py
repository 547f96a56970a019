import numpy as np
import pytest
from pydantic import TypeAdapter

from parwri.earth.grid import Grid
from parwri.inputs.models.load import load_model, model_shape
from parwri.job.model import ModelSpec

_SPEC = TypeAdapter(ModelSpec)


@pytest.fixture(scope="session")
def load():
    """Workload a model as a job does: on the grid `nodes`, or else on the one its file implies."""

    def load(path=None, *, nodes=None, step=10.0, start=0.0, quantity="velocity", ndim=2, **keys):
        spec = _SPEC.validate_python({"path": path, **keys})
        ndim = len(nodes) if nodes else ndim
        step, start = (v if isinstance(v, tuple) else (v,) * ndim for v in (step, start))
        grid = Grid(nodes or model_shape(spec, step, start), step, start)
        values = load_model(spec, grid, quantity)
        assert values.shape == grid.shape
        assert values.dtype == float and values.flags.c_contiguous and values.flags.writeable
        return values

    return load


@pytest.fixture
def save(tmp_path):
    """Write bytes, text or an array into a scratch file."""

    def save(content, name=None):
        path = tmp_path / (name or ("model.npy" if isinstance(content, np.ndarray) else "file.csv"))
        with path.open("wb") as file:
            if isinstance(content, np.ndarray):
                np.save(file, content)
            else:
                file.write(content.encode() if isinstance(content, str) else content)
        return path

    return save
