"""Names for the kinds of array in use."""

from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
import pyarrow as pa

Indices: TypeAlias = npt.NDArray[np.int64]  # also counts, ids and times
Flags: TypeAlias = npt.NDArray[np.bool_]
Floats: TypeAlias = npt.NDArray[np.float64]
Array: TypeAlias = "pa.Array[Any]"  # its element type follows the schema, and is known only at run time
Column: TypeAlias = "Array | pa.ChunkedArray[Any]"

DECIMAL = pa.decimal128(38, 19)  # of every number in a decimal archive
