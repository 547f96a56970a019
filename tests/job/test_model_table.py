import json

import pytest
from helpers import small_job
from pydantic import TypeAdapter, ValidationError

import parwri
from parwri.job.model import ModelSpec, ModelTable

SPEC = TypeAdapter(ModelSpec)


@pytest.mark.parametrize(
    "given",
    [
        1500,
        "v.npy",
        {"value": 1500.0, "gradient": 0.5},
        {"profile": [[0, 1.5], [900, 3]], "unit": "KM/S", "smoothing": 50},
        {"path": "v.bin", "shape": [3, 4], "order": "XZ", "spacing": [5, 10], "unit": "s^2/km^2"},
    ],
)
def test_every_form_becomes_a_table_that_survives_a_dump(given, tmp_path):
    table = SPEC.validate_python(given, context={"folder": tmp_path})
    assert isinstance(table, ModelTable)
    assert table.path is None or table.path.startswith(str(tmp_path))
    assert SPEC.validate_python(table.model_dump()) == table
    assert SPEC.validate_python(json.loads(table.model_dump_json())) == table


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (True, "a number, a file name or a table"),
        (float("nan"), "finite"),
        ({}, "give one of"),
        ({"path": "v.npy", "value": 1.0}, "not path and value"),
        ({"path": "v.npy", "gradient": 1.0}, "needs `value`"),
        ({"value": 1.0, "spacing": 5}, "only for a model with a `path`"),
        ({"profile": [[10, 1], [10, 2]]}, "must increase"),
        ({"path": "v", "order": "F"}, "z fastest"),
        ({"path": "v", "order": "zyx", "shape": [2, 3]}, "different numbers of axes"),
        ({"path": "v", "keep_above": 100}, "needs `smoothing`"),
    ],
)
def test_a_faulty_table_gets_one_message(given, cause):
    with pytest.raises(ValidationError, match=cause) as caught:
        SPEC.validate_python(given)
    assert caught.value.error_count() == 1


def test_a_wrong_word_is_one_fault_that_lists_the_right_ones():
    job = small_job()
    job["survey"]["component"] = "upright"
    with pytest.raises(parwri.InputError) as caught:
        parwri.simulate(job)
    (fault,) = caught.value.faults
    assert "'vertical'" in fault and "'upright'" in fault
