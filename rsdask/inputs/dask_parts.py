"""A Dask array or frame as parts. Each is read by a task of the collection's own graph, so it is computed once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from typing import Any

from rsdask.errors import InputError
from rsdask.inputs.arrays.reader import ArrayReader, Matrix
from rsdask.inputs.arrays.rows import Sliced, SlicedRows
from rsdask.inputs.checked import CheckedSource
from rsdask.inputs.location import client_of, reading_errors
from rsdask.inputs.parts import InputPart, UnseenError, part_bytes, part_of
from rsdask.inputs.source import Span


@dataclass(frozen=True)
class DaskParts:
    """The openers of each part's spans take the values of its `blocks`, which are Dask's delayed objects."""

    name: str
    parts: list[InputPart]
    blocks: list[list[Any]]
    own_client: Any

    def compute(self, calls: Sequence[Callable[[InputPart], Any]], client: Any, threads: int) -> list[Any]:
        """Give each part to its call, on the cluster that holds the collection, or else that Dask would choose.

        client : the run's own, which serves if Dask knows of no other.
        """
        import dask

        tasks = [
            dask.delayed(partial(_call_with, call, part), name="rsdask_read")(*blocks)
            for call, part, blocks in zip(calls, self.parts, self.blocks, strict=True)
        ]
        if (client := self.own_client or client) is None:
            with reading_errors(self.name):
                return list(dask.compute(*tasks, num_workers=threads))
        try:
            return list(dask.compute(*tasks, scheduler=client))
        except (InputError, UnseenError):
            raise
        except Exception as error:  # such as workers without rsdask, or a graph that cannot travel
            raise UnseenError(f"its tasks failed there with {type(error).__name__}.") from error


def _call_with(call: Callable[[InputPart], Any], part: InputPart, *blocks: Any) -> Any:
    spans = [(partial(opener, block), span) for (opener, span), block in zip(part.spans, blocks, strict=True)]
    return call(replace(part, spans=spans))


def divide_collection(source: CheckedSource, max_bytes: int) -> DaskParts | None:
    """None unless the input is a Dask array or frame."""
    reader = source.reader
    if isinstance(reader, ArrayReader) and not reader.sparse:
        array = getattr(reader.first.rows, "array", None)
        return _divide_array(source, reader.first, array, max_bytes) if hasattr(array, "to_delayed") else None
    if not hasattr(table := reader.first, "partitions"):
        return None
    from rsdask.inputs.tables.columnar import PandasTable

    parts = []
    for at in range(len(table.partitions)):
        opener = partial(PandasTable, name=f"partition {at} of {table.name}", layout=table.layout)
        parts.append(part_of(source, [(opener, Span())], None))
    return DaskParts(table.name, parts, [[partition] for partition in table.partitions], table.client)


def _divide_array(source: CheckedSource, matrix: Matrix, array: Any, max_bytes: int) -> DaskParts | None:
    if matrix.ids is not None or not array.size:
        return None
    row_bytes, client = array.nbytes // len(array), client_of(array)
    chunks: dict[int, Any] = dict.fromkeys(range(1, array.ndim), -1)
    if max(array.numblocks[1:], default=1) > 1 and array.chunksize[0] * row_bytes > max_bytes:
        chunks[0] = max(1, max_bytes // row_bytes)
    array = array.rechunk(chunks)
    opener = partial(_as_matrix, replace(matrix, rows=None), array.shape, array.dtype)
    target = min(max_bytes, part_bytes(array.nbytes))
    groups: list[list[tuple[Span, Any]]] = []
    stops = accumulate(array.chunks[0])
    for stop, length, block in zip(stops, array.chunks[0], array.to_delayed().ravel(), strict=True):
        if not groups or (stop - groups[-1][0][0].start) * row_bytes > target:
            groups.append([])
        groups[-1].append((Span(stop - length, stop), block))
    parts = [part_of(source, [(partial(opener, span), span) for span, _ in one], one[0][0].start) for one in groups]
    return DaskParts(matrix.name, parts, [[block for _, block in group] for group in groups], client)


def _as_matrix(matrix: Matrix, shape: tuple[int, ...], dtype: Any, span: Span, block: Any) -> Matrix:
    """The whole array, of which only the rows of this block can be read."""
    if block.shape != (promised := ((span.stop or 0) - span.start, *shape[1:])):
        raise InputError(
            f"The chunk at row {span.start} of {matrix.name} has the shape {block.shape}, not {promised}.",
            "Correct the chunks that the Dask array declares.",
        )
    whole = Sliced(shape, dtype, lambda rows: block[rows.start - span.start : rows.stop - span.start])
    return replace(matrix, rows=SlicedRows(whole, matrix.name))
