import io
import pickle
import struct
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor

import anndata
import dask.array as da
import h5py
import numcodecs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from scipy import sparse

from rsdask.inputs.opening import open_reference, open_source
from rsdask.inputs.options import ReadOptions
from tests.inputs.reading import read, refusal

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
NAMES = [f"cell{index:02}" for index in range(50)]


def in_place(result):
    return pickle.loads(pickle.dumps(open_reference(result.source.reference)))


@pytest.mark.parametrize("dtype", ["<f4", ">f8", "f2", "u1", ">i2", "bool"])
@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape", [(40,), (40, 6), (40, 2, 3)])
def test_npy(tmp_path, dtype, order, shape):
    array = np.asarray(np.random.default_rng(1).integers(0, 9, shape), dtype, order)
    np.save(tmp_path / "a.npy", array)
    result, flat = read(tmp_path / "a.npy", max_bytes=200), array.reshape(40, -1)
    assert np.array_equal(result.values, flat)
    assert result.values.dtype == (np.uint8 if dtype == "bool" else array.dtype.newbyteorder("="))
    rows = in_place(result)
    with ThreadPoolExecutor(4) as pool:
        parts = list(pool.map(rows.read, range(0, 40, 7), range(7, 47, 7)))
    assert np.array_equal(np.concatenate(parts), flat)
    assert all(part.flags.c_contiguous for part in parts)


@pytest.mark.parametrize(
    "layout",
    [
        {"zarr_format": 2, "chunks": (7, 3)},
        {"zarr_format": 2, "chunks": (50, 1), "order": "F"},
        {"zarr_format": 2, "chunks": (7, 4), "chunk_key_encoding": {"name": "v2", "separator": "/"}},
        {"chunks": (50, 4)},
        {"chunks": (4, 2), "shards": (16, 4)},
    ],
)
def test_zarr(tmp_path, rows, layout):
    array = zarr.create_array(tmp_path / "a", data=rows, **layout)
    for data in (tmp_path / "a", array):
        result = read(data, max_bytes=200)
        assert np.array_equal(result.values, rows)
        assert np.array_equal(in_place(result).read(5, 31), rows[5:31])
        assert not result.warnings


@pytest.mark.parametrize(
    ("layout", "key", "words"), [({}, "c/1/0", "5 chunks"), ({"shards": (20, 4)}, "c/2/0", "3 chunks")]
)
def test_absent_chunks_are_refused(tmp_path, rows, layout, key, words):
    zarr.open_group(tmp_path / "g").create_array("deep/x", data=rows, chunks=(10, 4), **layout)
    (tmp_path / "g/deep/x" / key).unlink()
    assert f"lacks 1 of its {words}" in refusal(tmp_path / "g")
    source = open_source(tmp_path / "g", ReadOptions(as_is=True))
    assert np.array_equal(open_reference(source.reference).read(0, 10), rows[:10])


def test_a_damaged_chunk_is_refused(tmp_path, rows):
    zarr.create_array(tmp_path / "a.zarr", data=rows, chunks=(10, 4))
    (tmp_path / "a.zarr/c/1/0").write_bytes(b"oops")
    assert "damaged" in refusal(tmp_path / "a.zarr")


def test_objects(tmp_path, rows):
    np.save(tmp_path / "a.npy", rows)
    lazy = da.from_array(rows, (7, 3))
    mapped = np.load(tmp_path / "a.npy", mmap_mode="r")
    for data in (rows, rows.tolist(), np.asfortranarray(rows), np.asmatrix(rows), rows.astype(object), mapped, lazy):
        assert np.array_equal(read(data, max_bytes=300).values, rows)
    assert np.array_equal(read(mapped[10:]).values, rows[10:])
    assert np.array_equal(read(lazy[lazy[:, 0] > 0]).values, rows[rows[:, 0] > 0])
    assert read(np.ma.masked_equal([[1, 2], [3, 9], [5, 6]], 9), missing="median").values[1].tolist() == [3, 4]


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (np.zeros((0, 3)), "no rows"),
        (np.zeros((3, 0)), "no columns"),
        (np.ones((3, 2), complex), "complex"),
        (np.array([["a", "b"]]), "text"),
        ([[1, 2], [3]], "one length"),
        (None, "NoneType"),
        (np.array([[1, 2], [3, np.inf]]), "infinite value at row 1"),
        (np.array([[1, 2], [3, np.nan]]), "row 1 (counting from 0) of the array, in column 2"),
    ],
)
def test_bad_objects(data, words):
    assert words in refusal(data)


def test_columns_of_an_array_go_by_position(tmp_path):
    np.save(tmp_path / "a.npy", [[2**62 + 1, 2, 3, 4], [5, 6, 7, 8]])
    result = read(tmp_path / "a.npy", id_column=1, exclude=4)
    assert (result.values.tolist(), result.ids) == ([[2, 3], [6, 7]], [str(2**62 + 1), "5"])
    assert result.source.reference is None


def write_group(path, arrays):
    if path.suffix == ".npz":
        np.savez_compressed(path, **arrays)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update({key: value.astype("S") if value.dtype.kind == "U" else value for key, value in arrays.items()})
    else:
        for key, value in arrays.items():
            zarr.open_group(path).create_array(key, data=value)
    return path


@pytest.mark.parametrize("suffix", [".npz", ".h5", ".zarr"])
def test_files_of_several_arrays(tmp_path, rows, suffix):
    one = write_group(tmp_path / f"one{suffix}", {"x": np.asfortranarray(rows), "names": np.array(NAMES)})
    result = read(one, max_bytes=300, id_column="names")
    assert np.array_equal(result.values, rows)
    assert result.ids == NAMES
    two = write_group(tmp_path / f"two{suffix}", {"train": rows, "test": rows[:5]})
    assert all(part in refusal(two) for part in ("train (50 x 4)", "test (5 x 4)", "--array train"))
    assert "Did you mean 'train'" in refusal(two, array="trian")
    stored = read(two, array="test")
    assert np.array_equal(stored.values, rows[:5])
    assert np.array_equal(read(two, stored=stored.reading).values, rows[:5])
    columns = write_group(tmp_path / f"columns{suffix}", {"a": rows[:, 0], "b": rows[:, 1], "names": np.array(NAMES)})
    assert np.array_equal(read(columns, max_bytes=300).values, rows[:, :2])


def test_records(tmp_path, rows):
    records = np.rec.fromarrays([np.array(NAMES), rows], dtype=[("name", "U6"), ("v", ">f4", (4,))])
    np.save(tmp_path / "a.npy", records)
    for data in (records, tmp_path / "a.npy"):
        result = read(data, id_column="name", max_bytes=2000)
        assert np.array_equal(result.values, rows)
        assert result.ids == NAMES


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_xarray(tmp_path, rows, zarr_format):
    dataset = xr.Dataset({"v": (("sample", "band"), rows)}, {"sample": NAMES, "band": list("abcd")})
    dataset.to_zarr(tmp_path / "a.zarr", zarr_format=zarr_format)
    for data in (tmp_path / "a.zarr", dataset, dataset["v"]):
        result = read(data, exclude="d")
        assert np.array_equal(result.values, rows[:, :3])
        assert (result.ids, result.reading.columns) == (NAMES, list("abc"))
    packed = xr.Dataset(
        {"v": (("time", "x"), [[1.5, 2], [np.nan, 3]])}, {"time": pd.date_range("2020-01-31", periods=2)}
    )
    encoding = {"v": {"dtype": "int16", "scale_factor": 0.5, "add_offset": 1, "_FillValue": -99}}
    packed.to_zarr(tmp_path / "b.zarr", zarr_format=zarr_format, encoding=encoding)
    packed.to_zarr(tmp_path / "c.zarr", zarr_format=zarr_format, encoding={"v": {"_FillValue": -9.9}})
    for path in (tmp_path / "b.zarr", tmp_path / "c.zarr"):
        result = read(path, missing="drop")
        assert (result.values.tolist(), result.ids) == ([[1.5, 2]], ["2020-01-31", "2020-02-01"])


@pytest.mark.parametrize("where", ["a.h5ad", "a.zarr", "memory", "backed"])
def test_anndata(tmp_path, rows, where):
    counts = np.maximum(rows, 0)
    obs = pd.DataFrame({"kind": pd.Categorical(["T", "B"] * 25)}, index=NAMES)
    data = anndata.AnnData(sparse.csr_matrix(counts), obs, pd.DataFrame(index=list("abcd")))
    data.layers.update(dense=rows, by_column=sparse.csc_matrix(2 * counts))
    data.obsm["X_pca"] = rows[:, :2]
    if where != "memory":
        path = tmp_path / where
        (data.write_zarr if where == "a.zarr" else data.write_h5ad)(path)
        data = anndata.read_h5ad(path, backed="r") if where == "backed" else path
    for key, expected in [(None, counts), ("dense", rows), ("layers/by_column", 2 * counts), ("X_pca", rows[:, :2])]:
        result = read(data, array=key, max_bytes=2000)
        assert np.array_equal(result.values, expected)
        assert result.ids == NAMES
        assert result.source.sparse == (key in (None, "layers/by_column"))
    result = read(data, id_column="kind", exclude="b")
    assert (result.ids[:3], result.reading.columns) == (["T", "B", "T"], list("acd"))


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr"])
def test_sparse_matrices_come_in_bounded_blocks(tmp_path, form):
    matrix = sparse.random_array((300, 200), density=0.05, rng=0, format=form)
    sparse.save_npz(tmp_path / "a.npz", matrix)
    for data in (matrix, tmp_path / "a.npz"):
        result = read(data, max_bytes=20_000)
        assert np.array_equal(result.values, matrix.toarray())
        assert max(batch.values.nnz for batch in result.source.batches(20_000)) < matrix.nnz / 5


def test_sparse_input_is_not_changed_and_is_checked(tmp_path):
    repeated = sparse.csr_array(([1.0, 2, 3, np.nan], [1, 0, 1, 0], [0, 3, 4]), shape=(2, 2))
    result = read(repeated, missing="drop")
    assert (result.values.tolist(), result.kept.tolist()) == ([[2, 4]], [True, False])
    assert repeated.indices.tolist() == [1, 0, 1, 0]
    assert "no medians" in refusal(repeated, missing="median")
    np.savez(tmp_path / "a.npz", format="csr", shape=[2, 2], data=[1.0], indices=[5], indptr=[0, 1, 1])
    assert "outside its shape" in refusal(tmp_path / "a.npz")


def test_benchmark_formats(save, rows):
    small = np.arange(200, dtype=np.uint8).reshape(50, 4)
    for name, array in (("a.fvecs", rows), ("a.bvecs", small)):
        content = b"".join(struct.pack("<i", 4) + row.tobytes() for row in array)
        assert np.array_equal(read(save(content, name), max_bytes=200).values, array)
        assert "truncated" in refusal(save(content[:-1], name))
        middle = len(content) // 2
        assert "Row 25" in refusal(save(content[:middle] + b"\5" + content[middle + 1 :], name))
    for name, array in (("a.fbin", rows), ("a.u8bin", small)):
        assert np.array_equal(read(save(struct.pack("<II", 50, 4) + array.tobytes(), name)).values, array)
        assert "promises 4,000,000,000 rows" in refusal(save(struct.pack("<II", 4 * 10**9, 4) + array.tobytes(), name))


def test_a_header_that_claims_too_much(save, tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**11, 100)})
    assert "truncated" in refusal(save(header.getvalue() + bytes(800), "a.npy"))
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("x.npy", header.getvalue() + bytes(800))
    assert "truncated" in refusal(tmp_path / "a.npz")


def test_arrays_that_were_never_written(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", shape=(10**11, 100), chunks=(1000, 100), dtype="f4")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("vast", (10**11, 100), "f4", chunks=(1000, 100))
        file.create_dataset("partial", (30, 2), "f4", chunks=(10, 2))[:10] = 1
    assert "never fully written" in refusal(tmp_path / "a.zarr", as_is=True)
    assert "never fully written" in refusal(tmp_path / "a.h5", array="vast")
    assert "2 of its 3 chunks" in refusal(tmp_path / "a.h5", array="partial")


def test_chunks_that_hold_only_missing_values_may_be_absent(tmp_path, rows):
    rows[10:20] = np.nan
    zarr.create_array(tmp_path / "a.zarr", data=rows, chunks=(10, 4), fill_value=np.nan)
    assert not (tmp_path / "a.zarr/c/1/0").exists()
    assert read(tmp_path / "a.zarr", missing="drop").kept.sum() == 40


def test_a_virtual_data_set_needs_its_sources(tmp_path, rows):
    layout = h5py.VirtualLayout((50, 4), "f4")
    for at in (0, 25):
        write_group(tmp_path / f"{at}.h5", {"x": rows[at : at + 25]})
        layout[at : at + 25] = h5py.VirtualSource(f"{at}.h5", "x", (25, 4))
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file.create_virtual_dataset("x", layout)
    assert np.array_equal(read(tmp_path / "all.h5").values, rows)
    with h5py.File(tmp_path / "25.h5", "w") as file:
        file.create_dataset("x", (25, 4), "f4", chunks=(5, 4))[:20] = 1
    assert "lacks 1 of its 2" in refusal(tmp_path / "all.h5")
    (tmp_path / "25.h5").unlink()
    assert "lacks 1 of its 2" in refusal(tmp_path / "all.h5")


def test_a_virtual_data_set_must_be_covered_by_its_sources(tmp_path, rows):
    half, endless = h5py.VirtualLayout((100, 4), "f4"), h5py.VirtualLayout((50, 4), "f4", maxshape=(None, 4))
    source = h5py.VirtualSource(".", "x", (50, 4), maxshape=(None, 4))
    half[:50], endless[: h5py.h5s.UNLIMITED] = source, source[: h5py.h5s.UNLIMITED]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", data=rows, maxshape=(None, 4))
        file.create_virtual_dataset("half", half)
        file.create_virtual_dataset("endless", endless)
    assert "lacks 1 of its 2" in refusal(tmp_path / "a.h5", array="half")
    assert np.array_equal(read(tmp_path / "a.h5", array="endless").values, rows)


class MakesFolder:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.mkdir, ()


def test_nothing_is_unpickled(tmp_path):
    objects = np.array([[MakesFolder(tmp_path / "unpickled")]] * 2)
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", x=np.ones((2, 2)), names=objects[:, 0])
    array = zarr.create_array(
        tmp_path / "a.zarr", shape=(2, 2), dtype="f8", zarr_format=2, compressors=numcodecs.Pickle()
    )
    (tmp_path / "a.zarr/0.0").write_bytes(pickle.dumps(objects))
    assert "pickle" in refusal(tmp_path / "a.npy")
    assert "pickle" in refusal(tmp_path / "a.npz", id_column="names")
    assert "pickle" in refusal(tmp_path / "a.zarr")
    assert "pickle" in refusal(array)
    assert read(tmp_path / "a.npz").values.tolist() == [[1, 1], [1, 1]]
    assert not (tmp_path / "unpickled").exists()


def test_a_missing_extra_names_its_install_command(tmp_path, rows, monkeypatch):
    path = write_group(tmp_path / "a.h5", {"x": rows})
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert 'pip install ".[hdf5]"' in refusal(path)
