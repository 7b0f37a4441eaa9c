"""How rows travel to their blocks: as they are stored, or as 12- or 16-bit codes where those lose next to nothing.

A code is the form in which the search holds a row (`search/block.py`). A row has one code wherever it goes, so a pair
still gets the same distance in every block.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rsdask.core.level import id_dtype
from rsdask.core.scaling import Transform
from rsdask.neighbours.nodes import Nodes, PointBatch, point_dtype
from rsdask.runtime.shuffle import Inbox
from rsdask.search.block import Block, refined_codes
from rsdask.search.codes import coded_width, empty_codes
from rsdask.search.frame import Frame
from rsdask.search.lists import as_points, map_threads
from rsdask.search.tiles import tile_rows
from rsdask.store.arrays import Array, row_ranges
from rsdask.store.folder import Folder

WIDTHS = (12, 16)
# Codes are used if they keep half of a sample's distances to the nearest neighbour within the first of these relative
# errors, and all but a hundredth within the second.
TOLERANCE, _WIDEST_ERROR = 5e-4, 0.01
# Moving fewer bytes than this costs too little to give up exact distances for.
LEAST_CODED_BYTES = 2**28
_TERMS_BYTES = 16


def code_bytes(n_features: int, bits: int) -> int:
    return _TERMS_BYTES + coded_width(n_features) * bits // 8


@dataclass(frozen=True)
class Codec:
    """bits : for each value; 0 sends the stored row itself, which the receiver transforms."""

    n_features: int
    stored_dtype: np.dtype
    transform: Transform
    bits: int = 0
    frame: Frame = field(default_factory=lambda: Frame(np.empty(0), 1.0))

    @classmethod
    def plain(cls, nodes: Nodes) -> "Codec":
        return cls(nodes.n_features, np.dtype(nodes.rows.dtype), nodes.transform)

    def narrowed(self, bits: int, folder: Folder) -> "Codec":
        """In the frame that `save_frame` has left there."""
        values = np.array(Array.open(folder / "frame").read()) if bits else None
        return self if values is None else replace(self, bits=bits, frame=Frame(values[:-1], float(values[-1])))

    def save_frame(self, folder: Folder) -> int:
        if self.bits:
            Array.save(folder / "frame", np.append(self.frame.origin, self.frame.gain))
        return self.bits

    @property
    def dtype(self) -> np.dtype:
        return point_dtype(self.stored_dtype, self.transform)

    @property
    def n_bytes(self) -> int:
        return code_bytes(self.n_features, self.bits) if self.bits else self.n_features * self.stored_dtype.itemsize

    def is_worth_narrowing(self, n_rows: int) -> bool:
        return n_rows * self.n_bytes >= LEAST_CODED_BYTES and self.dtype.kind == "f"

    def columns(self, n_rows: int) -> dict[str, Any]:
        """Of a shuffle of routed rows."""
        return {"id": id_dtype(n_rows), "share": np.float16, "is_home": np.bool_, "code": (np.uint8, (self.n_bytes,))}

    def narrowest(self, points: np.ndarray, neighbours: np.ndarray) -> "Codec":
        """The codec of fewest bytes that keeps the distances from these points to their nearest neighbours."""
        true = _lengths(points, neighbours)
        for bits in WIDTHS:
            codec = replace(self, bits=bits, frame=Frame.around(points, len(points)))
            if codec.n_bytes < self.n_bytes:
                errors = np.abs(_lengths(*(codec.decode(codec.quantise(rows)) for rows in (points, neighbours))) - true)
                if np.mean(errors <= TOLERANCE * true) >= 0.5 and np.mean(errors <= _WIDEST_ERROR * true) >= 0.99:
                    return codec
        return self

    def encode(self, batch: PointBatch) -> np.ndarray:
        """uint8, shape (n, n_bytes)."""
        if batch.is_home is not None:
            return batch.stored
        return self.quantise(batch.points) if self.bits else np.ascontiguousarray(batch.stored).view(np.uint8)

    def quantise(self, points: np.ndarray) -> np.ndarray:
        result = np.empty((len(points), self.n_bytes), np.uint8)
        # In slices that stay in cache: fresh memory for all of them costs more than the coding.
        for start, stop in row_ranges(len(points), tile_rows(self.n_features)):
            codes, low = refined_codes(self.frame, points[start:stop], self.bits - 8)
            np.concatenate([codes.terms.view(np.uint8), codes.words.view(np.uint8), low], 1, result[start:stop])
        return result

    def decode(self, codes: np.ndarray) -> np.ndarray:
        if not self.bits:
            return as_points(self.transform.apply(np.require(codes, requirements=["C", "W"]).view(self.stored_dtype)))
        block = self._empty_block(len(codes))
        _put_codes(block, slice(None), codes)
        values = block.take(np.arange(len(codes)))[:, : self.n_features].astype(self.dtype, copy=False)
        return values / self.frame.gain + self.frame.origin.astype(self.dtype)

    def _empty_block(self, n_rows: int) -> Block:
        low = np.empty((n_rows, coded_width(self.n_features) * (self.bits - 8) // 8), np.uint8)
        return Block.of_codes(empty_codes(n_rows, self.n_features), low)

    def load(self, inbox: Inbox, spans: Sequence[tuple[int, int]], threads: int) -> list[Any]:
        """The ids, `is_home` and shares of these spans of routed rows, and then a `Block` or, if plain, the points."""
        n_rows = sum(stop - start for start, stop in spans)
        rows = self._empty_block(n_rows) if self.bits else np.empty((n_rows, self.n_features), self.dtype)
        ids, is_home, shares = (np.empty(n_rows, kind) for kind in (np.int64, np.bool_, np.float32))
        pieces = [piece for start, stop in spans for piece in row_ranges(stop, -((start - stop) // threads), start)]

        def fill(at: int) -> None:
            count = sum(stop - start for start, stop in pieces[:at])
            for batch in inbox.batches([pieces[at]]):
                span = slice(count, count := count + len(batch))
                ids[span], is_home[span], shares[span] = batch["id"], batch["is_home"], batch["share"]
                if isinstance(rows, Block):
                    _put_codes(rows, span, batch["code"])
                else:
                    rows[span] = self.decode(batch["code"])

        map_threads(fill, range(len(pieces)), threads)
        return [ids, is_home, shares, rows]


def _put_codes(block: Block, span: slice, codes: np.ndarray) -> None:
    parts = np.split(codes, [_TERMS_BYTES, _TERMS_BYTES + block.high.shape[1]], axis=1)
    for target, part in zip((block.codes.terms, block.high, block.low), parts, strict=True):
        target.view(np.uint8)[span] = part


@dataclass(frozen=True)
class CodedPart:
    """A `Part` of the rows that were routed."""

    name: str
    inbox: Inbox
    codec: Codec

    def read(self) -> PointBatch:
        codes, ids, is_home, shares = self.inbox.columns("code", "id", "is_home", "share")
        return PointBatch(self.codec.decode(codes), ids.astype(np.int64), codes, is_home, shares)

    def codes(self) -> tuple[np.ndarray, np.ndarray]:
        codes, ids, is_home = self.inbox.columns("code", "id", "is_home")
        return codes[is_home], ids[is_home]


def _lengths(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points.astype(np.float64) - others, axis=1)
