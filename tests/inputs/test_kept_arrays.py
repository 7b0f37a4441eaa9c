"""Vectors as people keep them: a file or an array each, shards beside ids, tensors and counts of cells."""

import gzip
import pickle

import anndata
import fsspec
import h5py
import ml_dtypes
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray
import zarr
from safetensors.numpy import save_file
from scipy import sparse

from rsdask.inputs.checked import ReadCounts
from rsdask.inputs.opening import open_reference
from rsdask.inputs.parts import describe_files, divide_files
from tests.inputs.reading import read, refusal

IDS = [f"d{row}" for row in range(50)]


def assert_rows(found, rows, ids=None):
    np.testing.assert_array_equal(found.values, rows)
    assert found.ids == ids


def assert_workers_agree(found):
    parts = pickle.loads(pickle.dumps(divide_files(found.source, 1, False)))
    batches = [batch for part in parts for batch in part.batches(2**20, 1, ReadCounts())]
    np.testing.assert_array_equal(np.concatenate([batch.values for batch in batches]), found.values)
    assert found.ids is None or [name for batch in batches for name in batch.ids.to_pylist()] == found.ids
    np.testing.assert_array_equal(open_reference(describe_files(found.source)).read(3, 40), found.values[3:40])


def save_arrays(path, arrays):
    if path.suffix == ".npz":
        np.savez(path, **arrays)
    elif path.suffix == ".safetensors":
        save_file(arrays, path)
    elif path.suffix == ".zarr":
        group = zarr.open_group(path)
        for name, values in arrays.items():
            group.create_array(name, data=values)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    else:
        for name, values in arrays.items():
            (path / name).parent.mkdir(parents=True, exist_ok=True)
            np.save(path / f"{name}.npy", values)
    return path


@pytest.mark.parametrize("name", ["folder", "a.npz", "a.h5", "a.zarr", "a.safetensors"])
def test_one_vector_for_each_item(tmp_path, rows, name):
    found = read(save_arrays(tmp_path / name, dict(zip(IDS, rows, strict=True))))
    assert_rows(found, rows, IDS)
    assert not found.warnings
    if name not in ("a.npz", "a.zarr"):  # one is not read in place, and the other is slow
        assert_workers_agree(found)
    for count in (1, 2):
        new = save_arrays(tmp_path / f"{count}{name}", dict(zip(IDS[:count], rows, strict=False)))
        assert_rows(read(new, stored=found.reading), rows[:count], IDS[:count])


@pytest.mark.parametrize("name", ["folder", "a.h5"])
def test_items_in_groups_of_their_own(tmp_path, rows, name):
    path = save_arrays(tmp_path / name, {f"all/{key}/vector": row for key, row in zip(IDS, rows, strict=True)})
    assert_rows(read(path), rows, IDS)


@pytest.mark.parametrize("name", ["folder", "a.h5"])
def test_an_item_of_another_length_is_named(tmp_path, rows, name):
    assert "d7" in refusal(save_arrays(tmp_path / name, dict(zip(IDS, rows, strict=True)) | {"d7": rows[7, :3]}))


def test_a_file_with_one_array_for_each_item(tmp_path, rows):
    for key, row in zip(IDS[:3], rows, strict=False):
        save_arrays(tmp_path / f"{key}.h5", {"vector": row})
    for options in ({}, {"id_column": "name"}, {"stored": read(tmp_path).reading}):
        assert_rows(read(tmp_path, **options), rows[:3], IDS[:3])


def test_items_and_records_that_were_never_written_are_refused(tmp_path, rows):
    path = save_arrays(tmp_path / "a.h5", dict(zip(IDS, rows, strict=True)))
    stored = read(path).reading
    with h5py.File(path, "a") as file:
        file.create_dataset("late", (4,), "f4")
    for options in ({}, {"stored": stored}):
        assert "late in" in refusal(path, **options)
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file.create_dataset("table", (50,), [("x", "f4"), ("y", "f4")], chunks=(10,))[:10] = (1, 2)
    assert "lacks 4 of its 5" in refusal(tmp_path / "b.h5")


def test_a_table_among_items_is_no_list_of_their_ids(tmp_path, rows):
    save_arrays(tmp_path, dict(zip(IDS, rows, strict=True)))
    pd.DataFrame({"id": IDS[::-1]}).to_csv(tmp_path / "labels.csv")
    assert "*.npy" in refusal(tmp_path)
    assert_rows(read(tmp_path / "*.npy"), rows, IDS)


def test_array_picks_the_items_among_other_arrays(tmp_path, rows):
    arrays = {f"vectors/{key}": row for key, row in zip(IDS, rows, strict=True)} | {"labels": np.arange(50)}
    path = save_arrays(tmp_path / "a.h5", arrays)
    assert "--array" in refusal(path)
    assert_rows(read(path, array="vectors"), rows, IDS)


def test_pieces_of_a_column_and_single_rows_are_items_only_on_request(tmp_path, rows):
    pieces = save_arrays(tmp_path / "pieces", {f"part-{at}": rows[at] for at in range(3)})
    assert_rows(read(pieces, as_is=True), rows[:3].reshape(-1, 1))
    assert "--id-column name" in refusal(pieces)
    assert_rows(read(pieces, id_column="name"), rows[:3], ["part-0", "part-1", "part-2"])
    singles = save_arrays(tmp_path / "singles", dict(zip(IDS, rows[:, None], strict=True)))
    assert_rows(read(singles), rows)
    assert_rows(read(singles, id_column="name"), rows, IDS)


def test_columns_stay_columns_and_each_doubt_has_its_cure(tmp_path, rows):
    table = read(save_arrays(tmp_path / "a.npz", dict(zip("abcd", rows.T, strict=True))))
    assert_rows(table, rows)
    few = save_arrays(tmp_path / "few.npz", dict(zip("abcd", rows[:2].T, strict=True)))
    assert_rows(read(few, stored=table.reading), rows[:2])
    assert_rows(read([tmp_path / "a.npz", few]), np.concatenate([rows, rows[:2]]))
    wide = np.random.default_rng(0).normal(size=(20, 64))
    path = save_arrays(tmp_path / "wide.npz", dict(zip(IDS, wide, strict=False)))
    assert_rows(read(path, id_column="name"), wide, IDS[:20])
    assert "--columns 1-20" in refusal(path)
    assert_rows(read(path, columns=["1-20"]), wide.T)
    path = save_arrays(tmp_path / "five.npz", dict(zip(IDS, wide[:5], strict=False)))
    assert "--id-column name" in refusal(path)
    assert_rows(read(path, id_column="name"), wide[:5], IDS[:5])


@pytest.mark.parametrize("tables", ["each", "one", "csv"])
def test_shards_with_ids_beside_them(tmp_path, rows, tables):
    frame, halves = pd.DataFrame({"caption": "a cat", "url": IDS}), {2: slice(20), 10: slice(20, None)}
    for number, half in halves.items():
        save_arrays(tmp_path, {f"img/img_{number}": rows[half], f"text/text_{number}": -rows[half]})
        if tables == "each":
            frame[half].to_parquet(tmp_path / f"meta_{number}.parquet", index=False, row_group_size=7)
    if tables != "each":
        frame.to_csv(tmp_path / "a.csv", index=False) if tables == "csv" else frame.to_parquet(tmp_path / "a.parquet")
    assert "--array img" in refusal(tmp_path)
    assert "--id-column with one of caption, url" in refusal(tmp_path, array="img")
    assert_rows(found := read(tmp_path, 256, array="img", id_column="url"), rows, IDS)
    assert_workers_agree(found)
    np.save(tmp_path / "img/img_10.npy", rows[21:])
    assert "which should name them" in refusal(tmp_path, array="img", id_column="url")


def test_unsigned_values_and_calendars(tmp_path):
    values = np.array([[200, 1], [2, 130], [255, 3]], np.uint8)
    time = ("time", [58, 59, 60], {"units": "days since 2000-01-01", "calendar": "360_day"})
    for at, (extra, meant) in enumerate([({}, values), ({"scale_factor": 0.5}, values / 2)]):
        variable = (("time", "x"), values.view(np.int8), {"_Unsigned": "true", **extra})
        xarray.Dataset({"v": variable}, {"time": time}).to_zarr(tmp_path / f"{at}.zarr", consolidated=False)
        assert_rows(read(tmp_path / f"{at}.zarr"), meant, ["2000-02-29", "2000-02-30", "2000-03-01"])


@pytest.mark.filterwarnings("ignore:Stored array in format 3.0")
def test_field_names_in_npy_3(tmp_path):
    np.save(tmp_path / "a.npy", np.array([(1, 2), (3, 5)], [("高さ", "f4"), ("größe", "f4")]))
    found = read(tmp_path / "a.npy")
    assert found.reading.columns == ["高さ", "größe"] and found.values.tolist() == [[1, 2], [3, 5]]


@pytest.mark.filterwarnings("ignore")
def test_absent_chunks_of_sparse_and_packed_arrays(tmp_path, rows):
    anndata.AnnData(sparse.csr_matrix(rows)).write_zarr(tmp_path / "cells.zarr")
    encoding = {"v": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -999, "chunks": (10, 4)}}
    xarray.Dataset({"v": (("y", "x"), rows)}).to_zarr(tmp_path / "packed.zarr", encoding=encoding, zarr_format=3)
    for store, array in (("cells.zarr", "X/data"), ("packed.zarr", "v")):
        assert read(tmp_path / store).values.shape == rows.shape
        next(path for path in (tmp_path / store / array).rglob("0") if path.is_file()).unlink()
        assert "lacks 1 of" in refusal(tmp_path / store)


COUNTS = np.random.default_rng(0).poisson(2, (50, 4))
KINDS = ["Gene Expression"] * 3 + ["Antibody Capture"]


@pytest.mark.parametrize(("prefix", "ending"), [("", ""), ("GSM1_", ".gz")])
def test_tenx_folder(tmp_path, prefix, ending):
    def write(name, text):
        (tmp_path / f"{prefix}{name}{ending}").write_bytes(gzip.compress(text.encode()) if ending else text.encode())

    entries = "".join(f"{gene + 1} {cell + 1} {n}\n" for (cell, gene), n in np.ndenumerate(COUNTS))
    write("matrix.mtx", f"%%MatrixMarket matrix coordinate integer general\n%\n4 50 200\n{entries}")
    assert "its rows are genes" in refusal(tmp_path)
    write("barcodes.tsv", "\n".join(IDS))
    write("features.tsv", "".join(f"E{at}\tg{at}\t{kind}\n" for at, kind in enumerate(KINDS)))
    for given in (tmp_path, tmp_path / f"{prefix}matrix.mtx{ending}"):
        assert_rows(found := read(given), COUNTS[:, :3], IDS)
        assert found.reading.columns == ["g0", "g1", "g2"] and found.reading.left_out == {"g3": KINDS[3]}
    assert_rows(read(tmp_path, columns=["1-4"]), COUNTS, IDS)
    write("barcodes.tsv", "\n".join(IDS[1:]))
    assert "49 lines" in refusal(tmp_path)


def test_tenx_h5(tmp_path):
    counts, names = sparse.csc_matrix(COUNTS.T), np.array([b"a", b"b", b"c", b"d"])
    parts = {key: getattr(counts, key) for key in ("data", "indices", "indptr", "shape")}
    parts["barcodes"] = np.array(IDS, "S")
    new = parts | {"features/name": names, "features/feature_type": np.array(KINDS, "S")}
    assert_rows(read(save_arrays(tmp_path / "3.h5", {f"matrix/{key}": new[key] for key in new})), COUNTS[:, :3], IDS)
    old = parts | {"gene_names": names}
    assert_rows(found := read(save_arrays(tmp_path / "2.h5", {f"mm10/{key}": old[key] for key in old})), COUNTS, IDS)
    assert found.reading.columns == list("abcd")


@pytest.mark.parametrize("form", [np.asarray, sparse.coo_matrix])
def test_matrix_market_as_vectors(tmp_path, form):
    scipy.io.mmwrite(tmp_path / "a.mtx", form(COUNTS / 4))
    assert_rows(read(tmp_path / "a.mtx"), COUNTS / 4)
    scipy.io.mmwrite(tmp_path / "square.mtx", form(COUNTS.T @ COUNTS))
    assert "--format mtx" in refusal(tmp_path / "square.mtx")
    assert_rows(read(tmp_path / "square.mtx", format="mtx", as_is=True), COUNTS.T @ COUNTS)


class Tensor:
    """As much of PyTorch's tensor as is used."""

    def __init__(self, array):
        self.array, self.dtype = array, f"torch.{array.dtype}"
        self.detach = self.cpu = lambda: self

    def float(self):
        return Tensor(self.array.astype(np.float32))

    def __dlpack_device__(self):
        return 1, 0

    def __dlpack__(self, **options):
        return self.array.__dlpack__(**options)


def test_bfloat16_and_tensors(tmp_path, rows):
    short = rows.astype(ml_dtypes.bfloat16)
    np.save(tmp_path / "a.npy", short)
    files = [save_arrays(tmp_path / name, {"vectors": short}) for name in ("a.npz", "a.safetensors")]
    fsspec.filesystem("memory").pipe(url := f"memory://{tmp_path.name}.safetensors", files[1].read_bytes())
    for given in (short, Tensor(short), Tensor(np.asfortranarray(short)), tmp_path / "a.npy", *files, url):
        assert_rows(read(given, 256), short.astype(np.float32))
    assert_rows(read(Tensor(rows)), rows)
    assert_workers_agree(read(files[1]))
    files[1].write_bytes(files[1].read_bytes()[:-9])
    assert "truncated" in refusal(files[1])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_matrix])
def test_backed_anndata_and_frames_in_obsm(tmp_path, rows, form):
    cells = anndata.AnnData(form(rows), pd.DataFrame(index=IDS))
    frame = pd.DataFrame({"z": rows[:, 0], "kind": "a", "b": pd.array(range(50), "Int64")}, index=IDS)
    cells.obsm["scores"] = frame
    cells.write_h5ad(path := tmp_path / "a.h5ad")
    backed = anndata.read_h5ad(path, backed="r")
    assert_rows(read(backed.X), rows)
    assert_rows(read(backed), rows, IDS)
    for given in (path, cells):
        assert_rows(found := read(given, array="scores"), frame[["z", "b"]].to_numpy(float), IDS)
        assert found.reading.left_out == {"kind": "not numbers"}


@pytest.mark.filterwarnings("ignore")
def test_a_lazy_frame_in_obsm_keeps_the_order_of_its_columns(tmp_path, rows):
    wide = pd.DataFrame(np.hstack([rows, 2 * rows, 3 * rows]), IDS).add_prefix("pc")
    anndata.AnnData(rows, pd.DataFrame(index=IDS), obsm={"scores": wide}).write_h5ad(tmp_path / "a.h5ad")
    assert_rows(read(anndata.experimental.read_lazy(tmp_path / "a.h5ad"), array="scores"), wide, IDS)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("ending", ["h5ad", "zarr"])
def test_anndata_is_read_as_its_own_neighbours_were(tmp_path, rows, ending):
    cells = anndata.AnnData(sparse.csr_matrix(rows), pd.DataFrame({"kind": ["a", "b"] * 25}, IDS))
    cells.obsm.update(X_pca=rows[:, :2], X_harmony=rows[:, 1:])
    path = tmp_path / f"a.{ending}"
    for params, expected in ((None, rows), ({"k": 5}, rows[:, :2]), ({"use_rep": "X_harmony"}, rows[:, 1:])):
        if params:
            cells.uns["neighbors"], cells.obsp["connectivities"] = {"params": params}, sparse.eye(50, format="csr")
        getattr(cells, f"write_{ending}")(path)
        for given in (path, cells, anndata.experimental.read_lazy(path)) if ending == "zarr" else (path,):
            assert_rows(read(given), expected, IDS)
    assert_rows(read(path, array="X"), rows, IDS)


def test_a_packed_variable_by_its_own_path(tmp_path):
    encoding = {"x": {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -99}}
    xarray.Dataset({"x": (("a", "b"), [[1.5, 2], [np.nan, 3]])}).to_zarr(
        tmp_path, encoding=encoding, consolidated=False
    )
    assert_rows(read(tmp_path / "x", missing="drop"), [[1.5, 2]])


def test_a_table_with_a_column_for_each_cell(tmp_path):
    genes = pd.DataFrame(COUNTS.T, pd.Index(["MT-CO1", "CD4", "7SK", "ACTB"], name="gene"), IDS)
    genes.to_csv(tmp_path / "a.csv")
    assert_rows(found := read(tmp_path / "a.csv", transpose=True), COUNTS, IDS)
    assert found.reading.columns == list(genes.index)
    assert_rows(read(genes.iloc[::-1, :3], stored=found.reading, transpose=True), COUNTS[:3], IDS[:3])
    assert_rows(read(sparse.csr_array(COUNTS.T), transpose=True), COUNTS)
