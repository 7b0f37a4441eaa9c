import gzip
import random

import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import io, sparse
from scipy.spatial.distance import pdist, squareform

import rsdask
from rsdask.errors import InputError
from rsdask.inputs.arrays.rows import SlicedRows
from rsdask.inputs.matrices.distances import symmetric_distances
from rsdask.inputs.matrices.opening import open_matrix
from rsdask.inputs.options import ReadOptions

MATRIX = squareform(pdist(np.random.default_rng(0).normal(size=(7, 3)))).round(4)
NAMES = ["007", "Zoë", "#3", "a-b", "NA", "5", "last"]
FRAME = pd.DataFrame(MATRIX, NAMES, NAMES)


def read(data, height=3, **options):
    matrix = open_matrix(data, ReadOptions(**options))
    values = np.vstack([strip for _, strip, _ in matrix.strips(height, 100)])
    return (np.triu(values) + np.triu(values).T if matrix.condensed else values), matrix.ids


def saved(tmp_path, content, name="matrix.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


def plain(matrix, **options):
    return pd.DataFrame(matrix).to_csv(**{"header": False, "index": False} | options)


NUMBERS, FROM_ONE = list("0123456"), list("1234567")
TEXTS = {
    "pandas": (FRAME.to_csv(), NAMES),
    "corner": (FRAME.to_csv(sep="\t", index_label="#SampleID"), NAMES),
    "R": (FRAME.to_csv(sep=" ", index_label=False, quoting=2), NAMES),
    "Excel": (FRAME.to_csv(sep=";", decimal=",", lineterminator="\r\n").encode("utf-16"), NAMES),
    "title": ("Distances, 2024\n\n" + FRAME.to_csv(), NAMES),
    "trailing separator": (FRAME.to_csv(lineterminator=",\n"), NAMES),
    "columns in another order": (FRAME.iloc[:, ::-1].to_csv(), NAMES),
    "names last": (FRAME.reset_index(names="").iloc[:, ::-1].to_csv(index=False), NAMES),
    "header changed by R": (
        FRAME.set_axis(["X007", "ZOË", "X3", "a.b", "NA.", "X5", "last"], axis=1).iloc[:, ::-1].to_csv(),
        NAMES,
    ),
    "header only": (FRAME.to_csv(index=False), NAMES),
    "names only": (FRAME.to_csv(header=False), NAMES),
    "PHYLIP": ("7\n" + FRAME.to_csv(sep=" ", header=False), NAMES),
    "saved twice": (FRAME.reset_index().to_csv(), NAMES),
    "bare": (plain(MATRIX), None),
    "NumPy header": ("# " + " ".join("abcdefg") + "\n" + plain(MATRIX, sep=" "), list("abcdefg")),
    "numbered": (plain(MATRIX, header=True, index=True), NUMBERS),
    "numbered header": (plain(MATRIX, header=True), NUMBERS),
    "numbered rows": (plain(MATRIX, index=True), NUMBERS),
    "numbered by R": (pd.DataFrame(MATRIX, FROM_ONE, FROM_ONE).to_csv(index_label=False), FROM_ONE),
    "condensed column": (plain(squareform(MATRIX)), None),
    "condensed row": (plain(squareform(MATRIX)[None]), None),
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_as_people_save_it(tmp_path, form):
    content, names = TEXTS[form]
    values, ids = read(saved(tmp_path, content))
    assert (values.tolist(), ids) == (MATRIX.tolist(), names)


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize("names", ["abc", "123", None])
def test_the_smallest_texts(tmp_path, size, names):
    matrix, names = MATRIX[:size, :size], names and list(names[:size])
    values, ids = read(saved(tmp_path, pd.DataFrame(matrix, names, names).to_csv() if names else plain(matrix)))
    assert (values.tolist(), ids) == (matrix.tolist(), names)


def test_the_microbiome_matrix(shared):
    values, ids = read(shared / "data/userfiles/moving_pictures_dm.tsv")
    assert (values.shape, ids[0], ids[-1]) == ((33, 33), "L1S105", "L6S93")
    assert values[0, 1] == values[1, 0] == 0.5390370298457626


def test_binary_forms_and_objects(tmp_path):
    import dask.array as da

    np.save(tmp_path / "fortran.npy", np.asfortranarray(MATRIX.astype(">f8")))
    np.save(tmp_path / "condensed.npy", squareform(MATRIX))
    np.savez(tmp_path / "both.npz", distances=MATRIX)
    zarr.create_array(tmp_path / "tiles.zarr", data=MATRIX, chunks=(5, 2))
    zarr.create_array(tmp_path / "condensed.zarr", data=squareform(MATRIX), chunks=(4,))
    io.mmwrite(tmp_path / "array.mtx", MATRIX)
    for data in [
        *tmp_path.iterdir(),
        MATRIX.tolist(),
        da.from_array(MATRIX, (2, 3)),
        pd.DataFrame(MATRIX, dtype=np.longdouble),
    ]:
        values, ids = read(data)
        assert (values.tolist(), ids) == (MATRIX.tolist(), None), data


def test_no_read_straddles_two_bands_of_tiles(tmp_path, monkeypatch):
    """A tile is decoded whole for each read that touches it."""
    matrix = changed(0)
    zarr.create_array(tmp_path / "tiles.zarr", data=matrix, chunks=(20, 10))
    source = open_matrix(tmp_path / "tiles.zarr", ReadOptions())
    spans, read_rows = [], SlicedRows.read
    monkeypatch.setattr(SlicedRows, "read", lambda rows, *span: spans.append(span) or read_rows(rows, *span))
    assert np.array_equal(np.vstack(list(source.blocks(matrix[:7].nbytes))), matrix)
    assert spans[:4] == [(0, 7), (7, 14), (14, 20), (20, 27)]


def test_tables_keep_their_names(tmp_path):
    names = list("abcdefg")
    frame = pd.DataFrame(MATRIX, names, names)
    frame.to_parquet(tmp_path / "matrix.parquet")
    frame.to_excel(tmp_path / "matrix.xlsx")
    saved(tmp_path, gzip.compress(frame.to_csv().encode()), "matrix.csv.gz")
    for data in [*tmp_path.iterdir(), frame, frame.iloc[:, ::-1], frame.reset_index()]:
        values, ids = read(data)
        assert (values.tolist(), ids) == (MATRIX.tolist(), names), data


def test_sparse_forms_keep_stored_zeros(tmp_path):
    stored = sparse.coo_array(([0.0, 2.0, 2.0, 5.0, np.inf, 0.0], ([0, 1, 2, 3, 0, 3], [1, 2, 1, 0, 2, 3])), (4, 4))
    sparse.save_npz(tmp_path / "graph.npz", stored.tocsr())
    io.mmwrite(tmp_path / "graph.mtx", stored)
    for data in [*tmp_path.iterdir(), stored, sparse.csc_matrix(stored)]:
        entries = symmetric_distances(open_matrix(data, ReadOptions()).load()[0], "graph", None).tocoo()
        found = sorted(zip(entries.row, entries.col, entries.data, strict=True))
        assert found == [(0, 1, 0), (0, 3, 5), (1, 0, 0), (1, 2, 2), (2, 1, 2), (3, 0, 5)], data


def changed(value, *places):
    matrix = squareform(pdist(np.random.default_rng(1).normal(size=(70, 3))))
    for place in places:
        matrix[place] = value
    return matrix


FAULTS = [
    (changed(0)[:-1], "not square"),
    (changed(0)[:, :-1], "not square"),
    (changed(0)[:, :4], "not square"),
    (changed(9, (68, 1)), "not symmetric"),
    (changed(9, (1, 0)), "not symmetric"),
    (changed(-1, (40, 69), (69, 40)), "negative entries"),
    (changed(np.nan, (40, 69), (69, 40)), "NaN"),
    (changed(np.nan, (0, 5), (5, 0)), "NaN"),
    (changed(np.nan, (3, 3)), "NaN"),
    (changed(0.5, (66, 66)), "similarities"),
    (np.corrcoef(changed(0)), "similarities"),
    (changed(1e300, (1, 2), (2, 1)), "too large"),
]


@pytest.mark.parametrize(("matrix", "fault"), FAULTS)
@pytest.mark.parametrize("form", ["array", "sparse", "bare", "numbered", "named"])
def test_a_matrix_that_is_not_distances_is_refused_by_name(tmp_path, matrix, fault, form):
    named = pd.DataFrame(matrix).add_prefix("s").add_prefix("s", axis=0)
    texts = {"bare": plain(matrix), "numbered": plain(matrix, header=True, index=True), "named": named.to_csv()}
    data = (
        {"array": matrix, "sparse": sparse.csr_array(matrix)}[form]
        if form not in texts
        else saved(tmp_path, texts[form])
    )
    with pytest.raises(InputError, match=fault):
        rsdask.cluster(data, metric="precomputed", block_rows=32)


@pytest.mark.parametrize(
    ("matrix", "fault"),
    [
        (sparse.csr_array(MATRIX * 1j), "complex"),
        (sparse.coo_array(np.ones(3)), "two axes"),
        (np.ones(7), "nor a condensed"),
        (np.ones((3, 1)), "not square"),
        (np.zeros((2, 2, 2)), "not square"),
        (np.zeros((0, 0)), "no (rows|columns)"),
        (np.array([1, -1, 1]), r"negative entries: -1 at row 0, column 2"),
        (changed(np.inf, (5, 50)), "not symmetric"),
        (np.triu(changed(0)), "only one triangle"),
        (np.array([[0, 200], [100, 0]], np.uint8), "not symmetric"),
    ],
)
def test_other_faults_of_arrays(matrix, fault):
    with pytest.raises(InputError, match=fault):
        rsdask.cluster(matrix, metric="precomputed", block_rows=32)


def test_names_that_differ_are_matched_by_position_only_on_request(tmp_path):
    path = saved(tmp_path, ",a,b,c\na,0,1,2\nb,1,0,3\nx,2,3,0\n")
    with pytest.raises(InputError, match=r"row 'x', column 'c'.* --as-is"):
        read(path)
    assert read(path, as_is=True)[1] == ["a", "b", "x"]


def test_a_column_of_words_is_no_condensed_matrix(tmp_path):
    with pytest.raises(InputError, match="not square"):
        read(saved(tmp_path, b"ant\nbee\ncat\ndog\n"))


def test_faults_in_text_name_their_place(tmp_path):
    with pytest.raises(InputError, match=r"'oops' on line 3 .* column 4"):
        read(saved(tmp_path, ",a,b,c\na,0,1,2\nb,1,0,oops\nc,2,3,0\n"))
    with pytest.raises(InputError, match="missing entries, the first at row 'b', column 'c'"):
        read(saved(tmp_path, ",a,b,c\na,0,1,2\nb,1,0,\nc,2,3,0\n"))
    for text in (FRAME.to_csv() + "Source: a survey\n", "0\n1,0\n2,3,0\n4,5,6,0\n"):
        with pytest.raises(InputError, match=r"Line \d .* not square.* footnote"):
            read(saved(tmp_path, text))
    with pytest.raises(InputError, match="missing entries"):
        read(saved(tmp_path, plain(MATRIX).removeprefix("0.0")))
    with pytest.raises(InputError, match="'about 0' on line 1"):
        read(saved(tmp_path, "about 0" + plain(MATRIX).removeprefix("0.0")))
    with pytest.raises(InputError, match="--exclude does not apply"):
        read(saved(tmp_path, FRAME.to_csv()), exclude="last")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_rounding_of_matrix_products_is_forgiven(dtype):
    rows = np.random.default_rng(0).normal(size=(80, 50)).astype(dtype)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    cosine = 1 - rows @ rows.T.copy() * (1 + np.finfo(dtype).eps * np.tri(80, dtype=dtype))
    assert cosine.min() < 0 and (cosine != cosine.T).any()
    for matrix in (cosine, np.sqrt(np.abs(cosine))):
        found = rsdask.cluster(matrix, metric="precomputed", linkage="midpoint")
        assert (found.labels(level=1) == rsdask.cluster(rows, linkage="midpoint").labels(level=1)).all()


def test_damaged_text_is_read_or_refused_but_never_crashes(tmp_path):
    rng = random.Random(0)
    for _ in range(400):
        text = list(rng.choice([content for content, _ in TEXTS.values() if isinstance(content, str)]))
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(text) + 1)
            text[at : at + rng.choice([0, 1, 5, 60, 500])] = rng.choice(["", ",", "\n", '"', "#", "x", "0", " ", "\t"])
        try:
            values, ids = read(saved(tmp_path, "".join(text)))
        except InputError:
            continue
        assert values.shape == (len(ids or values),) * 2
