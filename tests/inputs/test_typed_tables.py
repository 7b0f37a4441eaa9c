import datetime
import json

import dask.dataframe as dd
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse

from tests.inputs.reading import read, refusal

IDS = [str(2**63 - 1 - index) for index in range(50)]


def write_stream(frame, path):
    table = pa.table(frame)
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, 9)


def write_lines(frame, path):
    records = frame.to_dict("records")
    path.write_text(
        "".join(
            json.dumps(row, default=lambda v: v.tolist() if hasattr(v, "tolist") else str(v)) + "\n" for row in records
        )
    )


WRITERS = {
    "parquet": lambda frame, path: frame.to_parquet(path, row_group_size=9),
    "feather": lambda frame, path: frame.to_feather(path, chunksize=9),
    "arrow stream": write_stream,
    "json lines": write_lines,
}
CONVERTERS = {
    "pandas": lambda frame: frame,
    "dask": lambda frame: dd.from_pandas(frame, npartitions=3),
    "polars": pl.from_pandas,
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": pa.table,
}


@pytest.fixture(params=[*WRITERS, *CONVERTERS])
def held(request, tmp_path):
    """A frame in each form; files have no extension, so their content must tell."""

    def convert(frame):
        if request.param in CONVERTERS:
            return CONVERTERS[request.param](frame)
        WRITERS[request.param](frame, tmp_path / "data")
        return tmp_path / "data"

    return convert


def test_numeric_columns(held, rows):
    frame = pd.DataFrame(rows, columns=list("abcd")).assign(
        id=np.array(IDS, np.int64), note="text", day=pd.Timestamp("2024-01-31"), kind=pd.Categorical(["u", "v"] * 25)
    )
    result = read(held(frame), id_column="id", max_bytes=4000)
    assert np.array_equal(result.values, rows)
    assert result.values.dtype == (np.float64 if result.reading.format == "jsonl" else np.float32)
    assert result.ids == IDS
    assert list(result.reading.left_out) == ["note", "day", "kind"]
    assert result.source.estimate()[0] == pytest.approx(50, rel=0.2)


def test_a_column_of_vectors(held, rows):
    vectors = [*rows[:7], None, *rows[8:]]
    data = held(pd.DataFrame({"id": [f"00{index}" for index in range(50)], "year": 2020, "embedding": vectors}))
    result = read(data, id_column="id", missing="drop", max_bytes=4000)
    assert np.allclose(result.values, np.delete(rows, 7, axis=0), atol=1e-6)
    assert (result.ids[7], np.flatnonzero(~result.kept).tolist()) == ("007", [7])
    assert np.array_equal(read(data, stored=result.reading, missing="drop").values, result.values)


def test_a_stray_word_among_numbers_as_text(held):
    assert "'oops' is not a number" in refusal(held(pd.DataFrame({"x": [1.5, 2, 3], "y": ["1.5", "oops", "3"]})))


def test_small_types_stay_small(tmp_path):
    codes = np.arange(12, dtype=np.uint8).reshape(3, 2, 2)
    pq.write_table(pa.table({"v": pa.FixedShapeTensorArray.from_numpy_ndarray(codes)}), tmp_path / "a.parquet")
    result = read(tmp_path / "a.parquet")
    assert (result.values.dtype, result.values.tolist()) == (np.uint8, codes.reshape(3, 4).tolist())
    gapped = pa.table({"a": pa.array([1, None, 255], pa.uint8()), "b": [True, False, True]})
    result = read(gapped, missing="drop")
    assert (result.values.dtype, result.values.tolist()) == (np.uint8, [[1, 1], [255, 1]])
    assert read(gapped, missing="median").values[1].tolist() == [128, 0]


def test_the_index_of_a_frame_gives_ids(tmp_path, rows):
    frame = pd.DataFrame(rows, columns=list("abcd"))
    assert read(frame).ids is None
    assert read(frame.iloc[10:12]).ids == ["10", "11"]
    times = pd.date_range("2024-01-31", periods=50, freq="12h")
    assert read(frame.set_index(times)).ids[:2] == ["2024-01-31", "2024-01-31 12:00:00"]
    frame.index = pd.Index(np.array(IDS, np.int64), name="key")
    frame.to_parquet(tmp_path / "a.parquet")
    for data in (frame, tmp_path / "a.parquet", dd.from_pandas(frame, npartitions=2, sort=False)):
        result = read(data)
        assert result.ids == IDS
        assert np.array_equal(result.values, rows)


def test_a_dask_frame_without_divisions_has_ids_unless_they_start_again(rows):
    frame = pd.DataFrame(rows, 100 + 7 * np.arange(50), list("abcd"))
    for n_partitions in (1, 3):
        assert read(dd.from_pandas(frame, n_partitions).clear_divisions()).ids == list(map(str, frame.index))
    renumbered = dd.from_pandas(frame, 3).reset_index(drop=True)
    assert read(renumbered[renumbered.a > 0]).ids is None


def test_pandas_objects_and_sparse_frames():
    mixed = pd.DataFrame({0: [1, "?", 2.5], 1: pd.array([1, 2, None], "Int64"), "zip": ["01", "02", "03"]})
    result = read(mixed, missing="median")
    assert result.values.tolist() == [[1, 1], [1.75, 2], [2.5, 1.5]]
    assert result.ids == ["01", "02", "03"]
    assert read(mixed["zip"], columns="zip").values.tolist() == [[1], [2], [3]]
    result = read(pd.DataFrame.sparse.from_spmatrix(sparse.eye(3, 5, dtype=int), index=list("abc")))
    assert (result.source.sparse, result.ids, result.values.tolist()) == (True, list("abc"), np.eye(3, 5).tolist())


def test_wide_parquet_is_read_in_bands(tmp_path, rows, monkeypatch):
    monkeypatch.setattr("rsdask.inputs.tables.parquet._OPEN_COLUMNS_BYTES", 1)
    frame = pd.DataFrame(rows, columns=["a", "a.b", "c", "d"]).assign(note="text", id=pd.Categorical(IDS))
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=20)
    result = read(tmp_path / "a.parquet", id_column="id", max_bytes=2000)
    assert np.array_equal(result.values, rows)
    assert (result.ids, result.reading.left_out) == (IDS, {"note": "text"})


def test_truncated_parquet(tmp_path, rows, save):
    pd.DataFrame(rows, columns=list("abcd")).to_parquet(tmp_path / "a.parquet")
    assert "truncated" in refusal(save((tmp_path / "a.parquet").read_bytes()[:-50], "b.parquet"))


@pytest.mark.parametrize(
    "text",
    [
        "[1, 2.5]\n\n[3, 4]\n",
        "[[1, 2.5],\n [3, 4]]",
        '[{"a": 1, "b": 2.5}, {"b": 4, "a": 3}]',
        '\ufeff{"m": {"a": 1, "b": 2.5}}\r\n{"m": {"a": 3, "b": 4}}',
        '{"a": "1", "b": "2.5"}\n{"a": "3", "b": "4"}\n',
        '{"v": "[1, 2.5]"}\n{"v": "[3, 4]", "extra": 1}\n',
    ],
)
def test_forms_of_json(save, text):
    assert read(save(text, "a.jsonl")).values.tolist() == [[1, 2.5], [3, 4]]


@pytest.mark.parametrize("orient", ["columns", "index", "split"])
def test_a_frame_as_one_json_object_is_not_one_row(save, rows, orient):
    assert 'orient="records"' in refusal(save(pd.DataFrame(rows).to_json(orient=orient), "a.json"))


def test_json_ids_and_late_faults(save):
    assert read(save('{"id": 7, "x": 1}\n{"id": 18446744073709551617, "x": 2}\n', "a.jsonl"), id_column="id").ids == [
        "7",
        "18446744073709551617",
    ]
    many = '{"id": "2020-01-01", "x": 1, "y": 2}\n' * 40_000
    result = read(save(many + '{"id": 5, "x": 0.5, "y": 2}\n', "a.jsonl"), id_column="id")
    assert (result.ids[0], result.ids[-1], result.values[-1].tolist()) == ("2020-01-01", "5", [0.5, 2])
    assert "'a lot' is not a number, at line 40001" in refusal(save(many + '{"x": "a lot", "y": 2}\n', "a.jsonl"))
    assert "Line 40001" in refusal(save(many + '{"x": 1, "y"', "a.jsonl"))
    assert "under 'z'" in refusal(save(many + '{"x": 1, "y": 2, "z": 3}', "a.jsonl"))


@pytest.mark.filterwarnings("error:.*load_merged_cells")
def test_xlsx(tmp_path):
    book = openpyxl.Workbook()
    sheet = book.active
    sheet["B2"] = "A title"
    table = [
        ["id", "day", "x", "y"],
        ["007", datetime.date(2024, 1, 31), 0.1, 2],
        [],
        [12, datetime.date(2024, 2, 1), "3.5", 4],
    ]
    for row, cells in enumerate(table, 4):
        for column, value in enumerate(cells, 2):
            sheet.cell(row, column, value)
    book.create_sheet("empty")
    book.create_sheet("notes", 0).append(["Read me first"])
    book.save(path := tmp_path / "a.xlsx")
    result = read(path, id_column="id")
    assert (result.values.tolist(), result.ids) == ([[0.1, 2], [3.5, 4]], ["007", "12"])
    assert result.reading.left_out == {"day": "dates or times"}
    sheet["E7"] = "oops"
    book.create_sheet("other").append([1, 2])
    book.save(path)
    assert all(part in refusal(path) for part in ("Sheet", "other", "--array"))
    assert "'oops' is not a number, at row 7 of sheet 'Sheet'" in refusal(path, array="Sheet", id_column="id")
    sheet["XFD1048576"] = 1
    book.save(path)
    assert "the limit is" in refusal(path, array="Sheet")


def test_arff(save):
    header = (
        "% notes\n@RELATION r\n@attribute 'the name' string\n@attribute x REAL\n"
        '@attribute "y y" integer\n@attribute c{1,2}\n@data\n'
    )
    body = "'a, \\'b\\'', 1.5, 2, 1 % why\n\n\"%\",?,4,2,{3}\n{0 z, 2 6}\n"
    result = read(save(header + body, "a.arff"), id_column="the name", missing="drop")
    assert (result.values.tolist(), result.ids) == ([[1.5, 2], [0, 6]], ["a, 'b'", "%", "z"])
    assert result.reading.left_out == {"c": "declared nominal"}
    dated = "@relation a b\n@attribute\tday date 'yyyy'\n@attribute n integer\n@data\n2020,1.5\n2021,2.5\n"
    assert read(save(dated, "a.arff")).values.tolist() == [[1.5], [2.5]]
    assert "Line 9" in refusal(save(header + "a,1,2,1\na,1\n", "a.arff"))
    assert "Line 8" in refusal(save(header + "{9 1}\n", "a.arff"))
    assert "bad numerical value): 'a,one" in refusal(save(header + "a,one,2,1\nb,two,2,1\nc,3,2,1\n", "a.arff"))
