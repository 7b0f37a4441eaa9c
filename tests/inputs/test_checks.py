"""Missing values, and new rows for a stored run."""

import warnings

import numpy as np
import pytest

from rsdask.inputs.medians import column_medians
from tests.inputs.reading import read, refusal

GAPPED = "id,x,y,note\na,1,10,u\nb,NA,?,v\nc,3,,u\nd,8,20,v\n"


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
