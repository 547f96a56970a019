import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_data():
    """The folder of public models and traces, which the project does not ship."""
    folder = os.environ.get("PARWRI_DATA")
    if not folder:
        pytest.skip("PARWRI_DATA is not set")
    return Path(folder)
