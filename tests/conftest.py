import os
from pathlib import Path

import pytest
from helpers import strict
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The longest tests go first, so that no worker is left to finish them alone."""
    items.sort(key=lambda item: item.path.name not in ("test_manual_runs.py", "test_init.py"))


def pytest_runtest_setup(item):
    """Only an install from wheels may lack PETSc."""
    from parwri.solvers import petsc

    needed = item.get_closest_marker("petsc")
    if needed and (reason := petsc.unusable("mumps")):
        (pytest.fail if strict() else pytest.skip)(reason)


@pytest.fixture(scope="session")
def public_data():
    """The folder of public models and traces, which the project does not ship."""
    folder = os.environ.get("PARWRI_DATA")
    if not folder:
        pytest.skip("PARWRI_DATA is not set")
    return Path(folder)
