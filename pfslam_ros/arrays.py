"""The array type used in annotations, and the pairing of tables by id."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def pair_ids(first: Array, second: Array) -> tuple[Array, Array]:
    """Indices into two tables of the rows with the same `id`."""
    _, in_first, in_second = np.intersect1d(first["id"], second["id"], return_indices=True)
    return in_first, in_second
