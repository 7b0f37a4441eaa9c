"""The largest inputs that the readers accept."""

from rsdask.errors import InputError

MAX_ROWS = 2**40
MAX_TABLE_COLUMNS = 100_000
MAX_DENSE_FEATURES = 10_000_000
MAX_SPARSE_FEATURES = 2**31 - 1
MAX_LINE_BYTES = 32 * 2**20
# For what cannot be streamed: a sheet, a JSON array, one chunk of a Zarr or HDF5 array.
MAX_WHOLE_BYTES = 4 * 2**30
MAX_ABSENT_BYTES = 4 * 2**30  # of fill values, in an array that is nearly all absent chunks
MAX_JSON_ARRAY_BYTES = 256 * 2**20
MAX_SHEET_CELLS = 50_000_000


def check_limit(name: str, what: str, count: int, limit: int, cure: str = "") -> None:
    if count > limit:
        raise InputError(f"{name} has {count:,} {what}; the limit is {limit:,}.", cure)
