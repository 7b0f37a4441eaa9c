"""What a format's reader hands to validation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from rsdask.inputs.source import Reading

if TYPE_CHECKING:
    import pyarrow as pa


@dataclass(frozen=True)
class Block:
    """Consecutive rows, not yet checked.

    values : a NumPy array or a SciPy CSR array, with NaN for missing values. Where the reader's dtype has no
        NaN, a block that needs one comes in a floating type.
    place : says where a row of this block is in the input, such as "line 7 of a.csv".
    """

    values: Any
    ids: "pa.Array | None"
    place: Callable[[int], str]


class Reader(Protocol):
    @property
    def sparse(self) -> bool: ...

    @property
    def reference(self) -> dict[str, Any] | None: ...

    @property
    def width(self) -> int: ...

    @property
    def dtype(self) -> np.dtype: ...

    def estimate(self) -> tuple[int, int, np.dtype]: ...

    def blocks(self, max_bytes: int) -> Iterator[Block]: ...

    def reading(self) -> Reading: ...


def numbered_rows(name: str, first: int) -> Callable[[int], str]:
    return lambda row: f"row {first + row} (counting from 0) of {name}"
