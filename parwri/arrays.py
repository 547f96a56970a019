"""Names for the array types of the package."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]
Mask = NDArray[np.bool_]
Index = NDArray[np.intp]
Array = NDArray[Any]
Sparse = Any  # a SciPy sparse array; SciPy ships no types
