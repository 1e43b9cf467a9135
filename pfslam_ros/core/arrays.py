"""The array types used in annotations."""

from typing import Annotated, Any

from numpy.typing import NDArray

Array = NDArray[Any]

# A `kernel` is compiled for the types of its arguments: their elements and their number of axes.
Floats1 = Annotated[Array, "float64", 1]
Floats2 = Annotated[Array, "float64", 2]
Floats3 = Annotated[Array, "float64", 3]
Integers = Annotated[Array, "int64", 1]
Integers2 = Annotated[Array, "int64", 2]
Singles1 = Annotated[Array, "float32", 1]
Bytes1 = Annotated[Array, "uint8", 1]
Ids = Annotated[Array, "uint32", 1]
Flags = Annotated[Array, "boolean", 1]
# These must be contiguous and writable. Loops over them vectorise.
Dense1 = Annotated[Array, "float64", 1, "dense"]
Dense2 = Annotated[Array, "float64", 2, "dense"]
Dense3 = Annotated[Array, "float64", 3, "dense"]
Singles2 = Annotated[Array, "float32", 2, "dense"]
Bytes2 = Annotated[Array, "uint8", 2, "dense"]
Words2 = Annotated[Array, "uint64", 2, "dense"]
# A table is annotated as `Annotated[Array, ROW, 1, "dense"]`, where ROW is its structured dtype.
