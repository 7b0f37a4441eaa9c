"""Tensors of machine-learning libraries: safetensors files, and objects that speak DLPack."""

from functools import partial
from typing import Any

import numpy as np

from rsdask.errors import InputError, import_extra
from rsdask.inputs.arrays.catalog import Catalog
from rsdask.inputs.arrays.rows import Sliced
from rsdask.inputs.location import Location
from rsdask.usage import count

_DTYPES = {"BOOL": "?", "BF16": "f4"} | {
    f"{kind.upper()}{8 * size}": f"{kind}{size}" for kind in "fiu" for size in (1, 2, 4, 8) if (kind, size) != ("f", 1)
}
_CPU = 1


def safetensors_catalog(location: Location) -> Catalog:
    """`location` is local, as the library maps the file."""
    import_extra("ml_dtypes", "safetensors", f"Reading {location.name}")  # teaches NumPy bfloat16
    library = import_extra("safetensors", "safetensors", f"Reading {location.name}")
    file, arrays = library.safe_open(location.url, "numpy"), {}

    def read(key: str, shape: tuple[int, ...], kind: str, rows: slice) -> np.ndarray:
        if kind not in _DTYPES:
            raise InputError(f"{key} in {location.name} holds {kind}.", "Save it as bfloat16, float16 or float32.")
        start, stop, _ = rows.indices(shape[0])
        if start >= stop:
            return np.empty((0, *shape[1:]), _DTYPES[kind])
        # Rows are read through a mapping of their own, so that their pages do not stay resident.
        source = file if len(shape) == 1 or shape[0] == 1 else library.safe_open(location.url, "numpy")
        values = source.get_slice(key)[start:stop]
        count("input_local_read", values.nbytes)
        return values.astype(_DTYPES[kind], copy=False)

    for key in list(file.keys()):
        tensor = file.get_slice(key)
        shape, kind = tuple(tensor.get_shape()), tensor.get_dtype()
        arrays[key] = Sliced(shape, _DTYPES.get(kind, "f4"), partial(read, key, shape, kind))
    return Catalog(location.name, "safetensors", arrays)


def is_tensor(data: Any) -> bool:
    """Whether it speaks DLPack, and cannot simply be sliced into NumPy arrays."""
    if not hasattr(data, "__dlpack__") or isinstance(data, np.ndarray):
        return False
    return not isinstance(getattr(data, "dtype", None), np.dtype) or data.__dlpack_device__()[0] != _CPU


def from_tensor(data: Any) -> np.ndarray:
    """An array that shares the tensor's memory, if that is in this process."""
    if hasattr(data, "detach"):  # PyTorch exports no tensor that records gradients, and NumPy takes no bfloat16
        data = data.detach().cpu()
        data = data.float() if "bfloat" in str(data.dtype) else data
    if hasattr(data, "__array__") and "bfloat" in str(data.dtype):
        return np.asarray(data)
    return np.from_dlpack(data, device=None if data.__dlpack_device__()[0] == _CPU else "cpu")
