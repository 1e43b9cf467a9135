"""The array types used in annotations."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# A `kernel` is compiled for the types of its arguments: their elements and their number of axes.
Floats1 = Annotated[Array, "float64", 1]
Floats2 = Annotated[Array, "float64", 2]
Floats3 = Annotated[Array, "float64", 3]
Integers = Annotated[Array, "int64", 1]
# These must be contiguous and writable. Loops over them vectorise.
Dense2 = Annotated[Array, "float64", 2, "dense"]
Dense3 = Annotated[Array, "float64", 3, "dense"]
Singles2 = Annotated[Array, "float32", 2, "dense"]
Bytes2 = Annotated[Array, "uint8", 2, "dense"]
Words2 = Annotated[Array, "uint64", 2, "dense"]


def quantile(values: Array, share: float = 0.5) -> float:
    """As np.quantile, whose preparations take ten times as long as sorting a frame's points."""
    ordered, place = values.flatten(), share * (values.size - 1)
    ordered.sort()
    below, above = float(ordered[int(place)]), float(ordered[min(int(place) + 1, values.size - 1)])
    return below + place % 1 * (above - below) if place % 1 else below


def joined(*tables: Array) -> Array:
    """As np.concatenate, which copies rows field by field."""
    return np.frombuffer(bytearray().join(table.tobytes() for table in tables), tables[0].dtype)


def pair_ids(first: Array, second: Array) -> tuple[Array, Array]:
    """Indices into two tables of the rows with the same `id`, in its order."""
    ids = np.concatenate((first["id"], second["id"]))
    order = ids.argsort(kind="stable")
    ids, in_first = ids[order], order < len(first)
    (at,) = ((ids[1:] == ids[:-1]) & (in_first[:-1] > in_first[1:])).nonzero()
    return order[at], order[at + 1] - len(first)


def among(values: Array, others: Array) -> Array:
    """As np.isin, for a frame's few values."""
    if not len(others):
        return np.zeros(len(values), bool)
    others = others.copy()
    others.sort()
    return others.take(others.searchsorted(values), mode="clip") == values
