"""Missing values, warnings, new rows for a stored run, and known labels."""

import warnings

import numpy as np
import pytest

from rsdask.errors import InputError
from rsdask.inputs.known_labels import read_labels
from rsdask.inputs.medians import column_medians
from rsdask.inputs.opening import open_source
from rsdask.inputs.options import ReadOptions
from tests.inputs.reading import read, refusal

GAPPED = "id,x,y,note\na,1,10,u\nb,NA,?,v\nc,3,,u\nd,8,20,v\n"


def as_csv(**columns):
    return "\n".join(",".join(map(str, row)) for row in [columns, *zip(*columns.values(), strict=True)])


def test_missing_values(save):
    path = save(GAPPED)
    message = refusal(path)
    assert all(part in message for part in ("3 missing values", "2 of its 4 rows", "y: 2", "line 3", "column 'x'"))
    dropped = read(path, missing="drop", id_column="id")
    assert dropped.values.tolist() == [[1, 10], [8, 20]]
    assert (dropped.ids, dropped.kept.tolist()) == (list("abcd"), [True, False, False, True])
    filled = read(path, missing="median")
    assert filled.values.tolist() == [[1, 10], [3, 15], [3, 15], [8, 20]]
    assert filled.reading.medians == [3, 15]


def test_missing_values_are_counted_to_the_end(rows):
    rows[[3, 49], 1] = np.nan
    original = rows.copy()
    assert "2 missing values (NaN or empty) in 2 of its 50 rows" in refusal(rows, max_bytes=200)
    assert read(rows, missing="median", max_bytes=200).values[49, 1] == pytest.approx(np.nanmedian(rows[:, 1]))
    assert np.array_equal(rows, original, equal_nan=True)
    rows[:, 2] = np.nan
    assert "leaves nothing" in refusal(rows, missing="drop")
    assert "--exclude 3" in refusal(rows, missing="median")


@pytest.mark.parametrize("max_bytes", [100, 30_000, 10**7])
@pytest.mark.parametrize("n_rows", [1, 400, 401])
def test_medians_are_exact_within_any_budget(max_bytes, n_rows):
    rng = np.random.default_rng(n_rows)
    values = rng.normal(size=(n_rows, 5)) * [1, 1e-300, 1e300, 1, 1] + [-3, 0, 0, 0, 0]
    values[:, 3] = values[:, 3].round()
    values[rng.random(values.shape) < 0.2] = values[:, 4] = np.nan
    with warnings.catch_warnings(action="ignore"):
        expected = np.nanmedian(values, axis=0)
    found = column_medians(np.array_split(values, 7), 5, values.dtype, max_bytes)
    assert np.array_equal(found, expected, equal_nan=True)


def test_new_rows_are_read_like_the_stored_ones(save):
    stored = read(save(GAPPED), missing="median", id_column="id").reading
    new = read(save("extra,y,id,x\n5,,e,2\n6,,f,\n", "new.csv"), stored=stored)
    assert (new.values.tolist(), new.ids) == ([[2, 15], [3, 15]], ["e", "f"])
    assert read(save("4,5\n", "new.csv"), stored=stored).values.tolist() == [[4, 5]]
    assert read(np.array([[4, np.nan]]), stored=stored).values.tolist() == [[4, 15]]
    assert "lacks columns that the stored run used: y" in refusal(save("x,z\n1,2\n", "new.csv"), stored=stored)
    assert "3 columns without names" in refusal(np.ones((2, 3)), stored=stored)
    unfilled = read(save(GAPPED), missing="drop").reading
    assert "no medians" in refusal(save(GAPPED), stored=unfilled, missing="median")


def test_new_rows_without_a_header(save):
    stored = read(save("7,1.5,2.5,1\n8,3.5,4.5,2\n"), id_column=1, exclude=4).reading
    new = read(save("9,5.5,6.5,1\n", "new.csv"), stored=stored)
    assert (new.values.tolist(), new.ids) == ([[5.5, 6.5]], ["9"])
    assert read(save("5.5,6.5\n", "new.csv"), stored=stored).values.tolist() == [[5.5, 6.5]]


@pytest.mark.parametrize(
    ("column", "flag"),
    [
        ({"patient_id": np.arange(50) // 2}, "--id-column patient_id"),
        ({"n": np.arange(50)}, "--id-column n"),
        ({"label": np.arange(50) % 3}, "--exclude label"),
        ({"k": np.arange(50) % 3}, "--exclude k"),
        ({"date": 45_000 + np.arange(50) % 7}, "--exclude date"),
        ({"mass (g)": np.linspace(0, 999, 50)}, "--scale standard; or --exclude 'mass (g)'"),
    ],
)
def test_suspect_columns_draw_a_warning(save, rows, column, flag):
    plain = dict(zip("abcd", rows.T, strict=True))
    assert not read(save(as_csv(**plain))).warnings
    result = read(save(as_csv(**plain, **column)))
    assert result.values.shape == (50, 5)
    assert len(result.reading.warnings) == 1
    assert flag in result.warnings


def test_scaling_needs_no_warning_about_scale(save, rows):
    source = open_source(save(as_csv(a=rows[:, 0], b=1e4 * rows[:, 1])), ReadOptions(), scaled=True)
    list(source.batches(2**20))
    assert source.reading().warnings == []


def test_distances_and_edges_read_as_vectors(save, tmp_path, rows):
    np.save(tmp_path / "d.npy", np.linalg.norm(rows[:, None] - rows, axis=2))
    assert "--metric precomputed" in open_source(tmp_path / "d.npy", ReadOptions()).reading().warnings[0]
    assert (
        "--network"
        in read(save("".join(f"{node} {(node * 7 + k) % 40}\n" for node in range(40) for k in (1, 3)))).warnings
    )
    assert "--network" in read(save("".join(f"n{node},n{(node + 1) % 20},0.5\n" for node in range(20)))).warnings
    assert not read(save("".join(f"{x} {y}\n" for x in range(9) for y in range(9)))).warnings


def test_known_labels(save, tmp_path):
    def found(*arguments):
        return tuple(None if part is None else part.tolist() for part in read_labels(*arguments))

    assert found(save("node\tlabel\n01\t3\n02\tNA\n")) == (["3", None], ["01", "02"])
    assert found(save("cat\ndog\ncat\n")) == (["cat", "dog", "cat"], None)
    assert found(save("1\n0\n")) == (["1", "0"], None)
    assert found(save(GAPPED), "note", ReadOptions(id_column="id")) == (list("uvuv"), list("abcd"))
    np.save(tmp_path / "a.npy", np.array(["x", "y"]))
    np.savez(tmp_path / "a.npz", images=np.ones((2, 3)), kinds=[4, 5])
    assert found(tmp_path / "a.npy") == (["x", "y"], None)
    assert found(tmp_path / "a.npz", "kinds") == (["4", "5"], None)
    with pytest.raises(InputError, match="Name the one"):
        read_labels(save(GAPPED))
