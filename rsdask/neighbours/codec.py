"""How rows travel to their blocks: as they are stored, or as 12- or 16-bit codes where those lose next to nothing.

A code is a row's offset from a common origin, rounded to a step of the row's own. A row has one code wherever it
goes, so a pair still gets the same distance in every block.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rsdask.core.compiled import lean_kernel
from rsdask.core.level import id_dtype
from rsdask.core.scaling import Transform
from rsdask.neighbours.nodes import Batch, Nodes, point_dtype
from rsdask.runtime.shuffle import Inbox
from rsdask.search.lists import as_points

WIDTHS = (12, 16)
# Codes are used if they keep this share of a sample's distances to the nearest neighbour within this relative error.
TOLERANCE, _TOLERATED_SHARE = 5e-4, 0.99
# Moving fewer bytes than this costs too little to give up exact distances for.
LEAST_CODED_BYTES = 2**28
_STEP_BYTES = 8


def code_bytes(n_features: int, bits: int) -> int:
    return _STEP_BYTES + -(-n_features * bits // 8)


@dataclass(frozen=True)
class Codec:
    """bits : for each value; 0 sends the stored row itself, which the receiver transforms."""

    n_features: int
    stored_dtype: np.dtype
    transform: Transform
    bits: int = 0
    origin: np.ndarray = field(default_factory=lambda: np.empty(0))

    @classmethod
    def plain(cls, nodes: Nodes) -> "Codec":
        return cls(nodes.n_features, np.dtype(nodes.rows.dtype), nodes.transform)

    @property
    def dtype(self) -> np.dtype:
        return point_dtype(self.stored_dtype, self.transform)

    @property
    def n_bytes(self) -> int:
        return code_bytes(self.n_features, self.bits) if self.bits else self.n_features * self.stored_dtype.itemsize

    def is_worth_narrowing(self, n_rows: int) -> bool:
        return n_rows * self.n_bytes >= LEAST_CODED_BYTES

    def columns(self, n_rows: int) -> dict[str, Any]:
        """Of a shuffle of routed rows."""
        return {"id": id_dtype(n_rows), "is_home": np.bool_, "code": (np.uint8, (self.n_bytes,))}

    def narrowest(self, points: np.ndarray, neighbours: np.ndarray, origin: np.ndarray) -> "Codec":
        """The codec of fewest bytes that keeps the distances from these points to their nearest neighbours."""
        true = _lengths(points, neighbours)
        for bits in WIDTHS:
            codec = replace(self, bits=bits, origin=origin)
            if codec.n_bytes < self.n_bytes:
                found = _lengths(*(codec.decode(codec.quantise(rows)) for rows in (points, neighbours)))
                if np.mean(np.abs(found - true) <= TOLERANCE * true) >= _TOLERATED_SHARE:
                    return codec
        return self

    def encode(self, batch: Batch) -> np.ndarray:
        """uint8, shape (n, n_bytes)."""
        if batch.is_home is not None:
            return batch.stored
        return self.quantise(batch.points) if self.bits else np.ascontiguousarray(batch.stored).view(np.uint8)

    def quantise(self, points: np.ndarray) -> np.ndarray:
        codes, steps = np.zeros((len(points), self.n_bytes), np.uint8), np.empty((len(points), 1))
        _quantise(points, self.origin, self.bits - 8, steps, np.empty(self.n_features + 1, np.int32), codes)
        codes[:, :_STEP_BYTES] = steps.view(np.uint8)
        return codes

    def decode(self, codes: np.ndarray) -> np.ndarray:
        codes = np.require(codes, requirements=["C", "W"])
        if not self.bits:
            return as_points(self.transform.apply(codes.view(self.stored_dtype)))
        points, steps = np.empty((len(codes), self.n_features), self.dtype), codes[:, :_STEP_BYTES].copy().view(float)
        _restore(codes, self.origin, self.bits - 8, steps, np.empty(self.n_features + 1, np.int32), points)
        return points

    def load(self, inbox: Inbox, spans: Sequence[tuple[int, int]]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points, ids and `is_home` of these spans of routed rows. The codes are never held all at once."""
        n_rows, count = sum(stop - start for start, stop in spans), 0
        points = np.empty((n_rows, self.n_features), self.dtype)
        ids, is_home = np.empty(n_rows, np.int64), np.empty(n_rows, np.bool_)
        for batch in inbox.batches(spans):
            span = slice(count, count := count + len(batch))
            points[span], ids[span], is_home[span] = self.decode(batch["code"]), batch["id"], batch["is_home"]
        return points, ids, is_home


@dataclass(frozen=True)
class CodedPart:
    """A `Part` of the rows that were routed."""

    name: str
    inbox: Inbox
    codec: Codec

    def read(self) -> Batch:
        codes, ids, is_home = self.inbox.columns("code", "id", "is_home")
        return Batch(self.codec.decode(codes), ids.astype(np.int64), codes, is_home)

    def codes(self) -> tuple[np.ndarray, np.ndarray]:
        codes, ids, is_home = self.inbox.columns("code", "id", "is_home")
        return codes[is_home], ids[is_home]


def _lengths(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points.astype(np.float64) - others, axis=1)


@lean_kernel
def _quantise(
    points: np.ndarray, origin: np.ndarray, low_bits: int, steps: np.ndarray, levels: np.ndarray, codes: np.ndarray
) -> None:
    """After the step come the values' high bytes, then their low bits; half-bytes pair column j with j + d / 2."""
    width, middle = len(origin), (1 << (low_bits + 7)) - 1
    for row in range(len(points)):
        point, high, low = points[row], codes[row, _STEP_BYTES:], codes[row, _STEP_BYTES + width :]
        # The magnitudes of floats order like their bits, and an integer maximum runs on vectors.
        top = np.int64(0)
        for column in range(width):
            top = max(top, np.float64(abs(point[column] - origin[column])).view(np.int64))
        steps[row, 0] = step = max(np.int64(top).view(np.float64) / middle, 1e-300)
        inverse = 1 / step
        for column in range(width):
            levels[column] = np.int32((point[column] - origin[column]) * inverse + (middle + 0.5))
        for column in range(width):
            high[column] = levels[column] >> low_bits
        levels[width] = 0
        if low_bits == 8:
            for column in range(width):
                low[column] = levels[column] & 255
        else:
            later = levels[len(low) :]
            for column in range(len(low)):
                low[column] = (levels[column] & 15) | (later[column] & 15) << 4


@lean_kernel
def _restore(
    codes: np.ndarray, origin: np.ndarray, low_bits: int, steps: np.ndarray, levels: np.ndarray, points: np.ndarray
) -> None:
    width, middle = len(origin), (1 << (low_bits + 7)) - 1
    for row in range(len(points)):
        point, high, low = points[row], codes[row, _STEP_BYTES:], codes[row, _STEP_BYTES + width :]
        if low_bits == 8:
            for column in range(width):
                levels[column] = low[column]
        else:
            later = levels[len(low) :]
            for column in range(len(low)):
                levels[column] = low[column] & 15
            for column in range(len(low)):
                later[column] = low[column] >> 4
        step = steps[row, 0]
        for column in range(width):
            point[column] = (
                np.int32((np.int32(high[column]) << low_bits) + levels[column] - middle) * step + origin[column]
            )
