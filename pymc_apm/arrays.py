"""Types that every room shares."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
