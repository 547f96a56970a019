"""Parallel frequency-domain waveform inversion. docs/reference/api.md describes these names.

They, `parwri.optimize` and `parwri.complex_tv` are the public API. All else may change.
"""

from typing import TYPE_CHECKING, Any

from parwri.errors import InputError, RunError, Stopped
from parwri.version import VERSION as __version__

if TYPE_CHECKING:
    from parwri.api import Data, Traces, invert, least_squares, load_result, simulate
    from parwri.result import Result

__all__ = [
    "Data",
    "InputError",
    "Result",
    "RunError",
    "Stopped",
    "Traces",
    "__version__",
    "invert",
    "least_squares",
    "load_result",
    "simulate",
]


def __getattr__(name: str) -> Any:
    # On demand, since the command line must set the thread count before NumPy loads.
    if name not in __all__:
        raise AttributeError(f"module 'parwri' has no attribute {name!r}")
    from parwri import api

    return getattr(api, name)
