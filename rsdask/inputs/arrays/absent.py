"""Refusing a Zarr or HDF5 array that was not fully written: both read an absent chunk as the fill value."""

import math
import os
from typing import Any

from rsdask.errors import InputError
from rsdask.inputs.arrays.rows import count_chunks
from rsdask.inputs.location import libraries_of
from rsdask.inputs.options import MAX_ABSENT_BYTES, ReadOptions


def require_chunks(array: Any, name: str, options: ReadOptions) -> None:
    """Chunks may be absent if the fill value is NaN, and so a missing value."""
    if "zarr" in libraries_of(array) and array.size:
        from rsdask.inputs.arrays.zarr_store import count_absent

        n_absent, n_chunks = count_absent(array)
    elif "h5py" in libraries_of(array):
        n_absent, n_chunks = _count_unwritten(array)
    else:
        return
    if not n_absent:
        return
    fill = array.fill_value if hasattr(array, "fill_value") else array.fillvalue
    cause = f"{name} lacks {n_absent:,} of its {n_chunks:,} chunks"
    if n_absent > 0.999 * n_chunks and math.prod(array.shape) * array.dtype.itemsize > MAX_ABSENT_BYTES:
        raise InputError(f"{cause}. It was never fully written or copied.")
    if not _is_nan(fill):
        options.doubt(
            f"{cause}, which would be read as {fill}.",
            f"If it was not fully written or copied, do that again. Writers may also omit chunks that are all {fill}.",
        )


def _is_nan(fill: Any) -> bool:
    return bool(fill != fill)  # it may be text


def _count_unwritten(dataset: Any) -> tuple[int, int]:
    """The chunks of an HDF5 data set that are absent, and all. Those of a virtual one are its sources, and any gap."""
    is_in_one_piece = dataset.id.get_offset() is not None and dataset.id.get_storage_size() > 0
    if is_in_one_piece or not dataset.size or dataset.external:
        return 0, 0
    if dataset.is_virtual:
        sources = dataset.virtual_sources()
        n_gaps = int(_leave_gap(sources, dataset.size))
        n_absent = sum(not _is_written(dataset.file, one.file_name, one.dset_name) for one in sources)
        return n_absent + n_gaps, len(sources) + n_gaps
    n_chunks = count_chunks(dataset.shape, dataset.chunks or dataset.shape)
    n_stored = dataset.id.get_num_chunks() if dataset.chunks else int(dataset.id.get_storage_size() > 0)
    return n_chunks - n_stored, n_chunks


def _leave_gap(sources: list[Any], n_values: int) -> bool:
    try:
        return bool(sum(source.vspace.get_select_npoints() for source in sources) < n_values)
    except RuntimeError:  # a source without an end has no count
        return False


def _is_written(file: Any, file_name: str, path: str) -> bool:
    """Of a source. HDF5 looks in the virtual file itself for ".", else beside it and in the current folder."""
    if file_name == ".":
        return path in file and (_is_nan(file[path].fillvalue) or not _count_unwritten(file[path])[0])
    folder = os.path.dirname(file.filename)
    places = (os.path.join(folder, file_name), file_name, os.path.join(folder, os.path.basename(file_name)))
    if (found := next(filter(os.path.isfile, places), None)) is None:
        return False
    with type(file)(found, "r") as source:
        return _is_written(source, ".", path)
