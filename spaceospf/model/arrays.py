"""numpy, imported when it is first used, and the types of its arrays.

A router without a space interface calculates no orbits, and numpy would add a third to its memory. The modules
that every daemon imports therefore take `np` from here, and use it only inside functions.
"""

from typing import TYPE_CHECKING, Any

from spaceospf.model.lazy import LazyModule

__all__ = ["Array", "ArrayLike", "Index", "Integers", "Mask", "np"]

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike, NDArray

    Array = NDArray[np.float64]
    Index = NDArray[np.intp]
    Integers = NDArray[np.int64]
    Mask = NDArray[np.bool_]
else:
    np = LazyModule("numpy")
    Array = ArrayLike = Index = Integers = Mask = Any
