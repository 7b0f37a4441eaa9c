"""Vectors as people keep them: never the numbers that lie beside them."""

import base64
import json
import string
import struct

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest

from rsdask.inputs.listing import natural_key
from rsdask.inputs.opening import open_reference
from rsdask.inputs.parts import describe_files
from tests.inputs.reading import read, refusal

ROWS = np.random.default_rng(0).normal(size=(40, 12)).round(4)
ROWS[::2, 3:9] = 0
IDS = [f"d{row:02d}" for row in range(40)]
COUNTS = [7 * row % 31 + 5 for row in range(40)]


def spark(row, size=12):
    if row.all() and size == len(row):
        return {"type": 1, "size": None, "indices": None, "values": row.tolist()}
    return {"type": 0, "size": size, "indices": np.flatnonzero(row).tolist(), "values": row[row != 0].tolist()}


def beside_a_count(column):
    return pa.table({"id": IDS, "tokens": COUNTS, "it": column})


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def assert_whole(result, ids=IDS):
    assert np.array_equal(result.values, ROWS)
    assert (result.ids, result.warnings) == (ids, "")


NESTINGS = {
    "spark": spark,
    "struct": lambda row: {"model": "m", "n": 3, "out": {"embedding": row.tolist()}},
    "batch": lambda row: {"code": 200, "body": {"data": [{"index": 0, "embedding": row.tolist()}], "usage": {"n": 4}}},
    "spark in a list": lambda row: [{"score": 0.5, "vector": spark(row)}],
    "strings": lambda row: list(map(str, row.tolist())),
}


@pytest.mark.parametrize("form", ["parquet", "jsonl", "arrow", "pandas", "polars"])
@pytest.mark.parametrize("nesting", NESTINGS)
def test_vectors_at_any_depth(tmp_path, save, nesting, form):
    data = table = beside_a_count([NESTINGS[nesting](row) for row in ROWS])
    if form == "parquet":
        pq.write_table(table, data := tmp_path / "a.parquet", row_group_size=9)
    elif form == "jsonl":
        data = save(lines(table.to_pylist()), "a.jsonl")
    elif form != "arrow":
        data = pd.DataFrame(table.to_pylist()) if form == "pandas" else pl.from_arrow(table)
    result = read(data, id_column="id", max_bytes=9000)
    assert_whole(result)
    assert_whole(read(data, stored=result.reading))
    if form == "parquet":
        reference = json.loads(json.dumps(describe_files(result.source)))
        assert np.array_equal(open_reference(reference).read(5, 30), ROWS[5:30])


@pytest.mark.parametrize(
    "column",
    [
        pa.array(ROWS.tolist(), pa.list_view(pa.float64())),
        pa.array(ROWS.tolist(), pa.large_list_view(pa.float64())),
        pa.array([{f"f{at}": value for at, value in enumerate(row)} for row in ROWS]),
    ],
)
def test_other_types_of_vector(column):
    assert_whole(read(beside_a_count(column), id_column="id", max_bytes=9000))


def test_long_spark_vectors_stay_sparse():
    vectors = [None, *(spark(row, 2**14) for row in ROWS[1:])]
    result = read(beside_a_count(vectors), missing="drop")
    assert result.source.sparse and not result.kept[0] and result.values.shape == (39, 2**14)
    assert np.array_equal(result.values[:, :12], ROWS[1:]) and not result.values[:, 12:].any()
    vectors[5]["indices"][0] = 2**14
    assert "row 5" in refusal(beside_a_count(vectors), missing="drop")


UNREADABLE = {
    "bytes": lambda row: row.astype("f4").tobytes(),
    "base64": lambda row: base64.b64encode(row.astype("f4").tobytes()).decode(),
    "json in text": lambda row: json.dumps({"embedding": (row + 0.12345).tolist()}),
    "printed by spark": lambda row: "(12,[0,3],[1.0,2.0])",
    "no length": lambda row: {"indices": [1, 5], "values": row[:2].tolist()},
    "two in a row": lambda row: [{"embedding": row.tolist()}] * 2,
    "pairs": lambda row: [{"at": at, "value": value} for at, value in enumerate(row.tolist())],
}


@pytest.mark.parametrize("form", UNREADABLE)
def test_vectors_that_cannot_be_read_are_named(form):
    table = beside_a_count([UNREADABLE[form](row) for row in ROWS])
    message = refusal(table)
    assert "column 'it" in message and "may hold the vectors" in message
    assert read(table, exclude=message.split("--exclude ")[1].rstrip(".")).values.ravel().tolist() == COUNTS
    assert_whole(read(table.append_column("v", pa.array(list(ROWS))), id_column="id"))


def test_what_is_no_rival_to_a_table():
    table = pa.table(pd.DataFrame(ROWS).add_prefix("f"))
    digests = [np.random.default_rng(row).bytes(32) for row in range(40)]
    meta = [{"id": name, "box": [0.5, 1.5, 2, 3], "n": 3} for name in IDS]
    table = table.append_column("sha", pa.array(digests)).append_column("meta", pa.array(meta))
    assert_whole(read(table, id_column="meta.id"))
    assert read(table, columns="meta.box").values[0].tolist() == [0.5, 1.5, 2, 3]


def test_a_late_row_with_two_vectors(save):
    records = [{"data": [{"embedding": row.tolist()}]} for row in np.tile(ROWS, (30, 1))]
    records[-1]["data"] *= 2
    assert "2 records at line 1200" in refusal(save(lines(records), "a.jsonl"))


@pytest.mark.parametrize("indent", [None, 2])
def test_one_json_object(save, indent):
    def saved(value):
        return save(json.dumps(value, indent=indent), "a.json")

    pairs = dict(zip(IDS, ROWS.tolist(), strict=True))
    assert_whole(read(saved(pairs)))
    assert_whole(read(saved({key: {"n": 1, "embedding": row} for key, row in pairs.items()})))
    assert_whole(read(saved({"ids": IDS, "embeddings": ROWS.tolist(), "uris": None}), id_column="ids"))
    assert_whole(read(saved({"model": "m", "data": [{"index": 3, "embedding": row} for row in ROWS.tolist()]})), None)
    assert "whole columns" in refusal(saved({"x": ROWS[:, 0].tolist(), "y": ROWS[:, 1].tolist()}))
    assert "--as-is" in refusal(few := saved(dict(list(pairs.items())[:5])))
    assert read(few, as_is=True).ids == IDS[:5]
    unit = ROWS[:5] / np.linalg.norm(ROWS[:5], axis=1, keepdims=True)
    assert read(saved(dict(zip(IDS, unit.tolist(), strict=False)))).ids == IDS[:5]


RECORDS = [{"id": name, "score": 0.5, "vector": row} for name, row in zip(IDS, ROWS.tolist(), strict=True)]
REPLIES = {
    "qdrant": {"result": {"points": RECORDS, "next_page_offset": None}, "status": "ok", "time": 0.01},
    "weaviate": {"data": {"Get": {"Document": RECORDS}}},
    "elasticsearch": {"took": 3, "_shards": {"total": 1}, "hits": {"total": {"value": 40}, "hits": RECORDS}},
    "pinecone": {"vectors": {record["id"]: record for record in RECORDS}, "namespace": "", "usage": {"readUnits": 1}},
    "chroma": {"id": [IDS], "embeddings": [ROWS.tolist()], "distances": [ROWS[:, 0].tolist()], "uris": None},
}


@pytest.mark.parametrize("database", REPLIES)
def test_the_reply_of_a_vector_database(save, database):
    assert_whole(read(save(json.dumps(REPLIES[database]), "reply.json"), id_column="id"))


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize(
    ("outer", "inner"), [",;", ",|", ", ", "\t,", "\t|", "\t ", ";,", ";|", "|,", "|;", " ,", ",:"]
)
def test_a_cell_with_another_separator(save, outer, inner, header):
    cells = [inner.join(map(str, row)) for row in ROWS.tolist()]
    for columns in ([IDS, cells], [IDS, map(str, COUNTS), cells, IDS]):
        rows = [["id", "a", "b", "c"][: len(columns)]] * header + list(zip(*columns, strict=True))
        assert_whole(read(save("".join(outer.join(row) + "\n" for row in rows)), id_column=1))


@pytest.mark.parametrize("at", [0, 7, 39])
@pytest.mark.parametrize("word", ["#", "##", "NaN", '"', "---"])
def test_any_word_has_a_vector(save, word, at):
    words = [*IDS[:at], word, *IDS[at + 1 :]]
    text = "".join(f"{word} {' '.join(map(str, row))}\n" for word, row in zip(words, ROWS.tolist(), strict=True))
    assert_whole(read(save(text, "a.txt"), id_column=1), words)
    assert_whole(read(save("40 12\n" + text, "a.vec"), id_column=1), words)


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("label", [COUNTS, list("uv") * 20])
def test_the_header_that_pandas_gives_a_matrix(save, label, index):
    frame = pd.DataFrame(ROWS)
    named = pd.DataFrame({"id": IDS, "label": label})
    assert np.array_equal(read(save(frame.assign(label=label).to_csv(index=index)), exclude="label").values, ROWS)
    assert_whole(read(save(named.join(frame).to_csv(index=False)), id_column="id", exclude="label"))


def test_strings_of_bits(save):
    bits = np.tile(ROWS > 0, 3).astype(int)
    table = beside_a_count(["".join(map(str, row)) for row in bits])
    for data in (table, save(table.to_pandas().to_csv(index=False))):
        assert np.array_equal(read(data).values, bits)
    assert "has 2 values" in refusal(save("it\n" + "0110011001100110\n" * 2000 + "01\n"))


def test_an_index_saved_by_pandas(tmp_path):
    frame = pd.DataFrame(ROWS).add_prefix("f")
    for index in (pd.RangeIndex(1001, 1081, 2, name="n"), pd.MultiIndex.from_product([list("ab"), range(20)])):
        frame.set_axis(index).to_parquet(path := tmp_path / "a.parquet", row_group_size=9)
        assert_whole(read(path, max_bytes=3000), read(frame.set_axis(index)).ids)
    assert read(path).ids[21] == "b/1"
    assert read(pa.table(frame[10:]).slice(5)).ids is None  # the note is out of date
    frame[30:].to_parquet(tmp_path / "a.parquet")
    frame[:30].to_parquet(tmp_path / "b.parquet")
    assert read(tmp_path).ids == [str(row) for row in [*range(30, 40), *range(30)]]


def test_one_column_with_decimal_commas(save):
    for text in ("1,5\n2,7\n13,1\n4,0\n", "Length, mm\n1,5\n2,7\n13,1\n", "id,x\na,1,5\nb,2,7\nc,13,1\n"):
        assert "decimal comma" in refusal(save(text))
        assert read(save(text), delimiter="comma", as_is=True).values[0, -1] == 5
    path = save("1,5\n-0,7\n13,1\n")
    assert "--delimiter semicolon --decimal comma" in refusal(path)
    assert read(path, delimiter="semicolon", decimal="comma").values.ravel().tolist() == [1.5, -0.7, 13.1]
    assert "decimal comma" in refusal(save("id,x,y\na,1,05,2.5\nb,2,7,3.5\n"))
    assert read(save("1,20\n2,7\n13,1\n"), as_is=True).values.shape == (3, 2)
    mixed = read(save("x;y;z\n1.5;2,5;0.5\n2.25;1,125;0.25\n3.5;0,75;1\n"))
    assert mixed.values[:, 1].tolist() == [2.5, 1.125, 0.75] and mixed.values[:, 0].tolist() == [1.5, 2.25, 3.5]


def test_an_implausible_shape(tmp_path):
    table = beside_a_count([np.random.default_rng(row).bytes(200 + row) for row in range(40)])
    assert "above all column 'it'" in refusal(table)
    assert read(table, columns="tokens").values.ravel().tolist() == COUNTS
    assert "--transpose" in refusal(np.arange(2002.0).reshape(2, -1))
    vectors = np.random.default_rng(0).normal(size=(50, 96))
    assert "reshape(-1, 96)" in refusal((vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).ravel())
    assert read(vectors.ravel()).values.shape == (4800, 1)
    np.savez(tmp_path / "a.npz", xy=ROWS[:, :2], packed=np.zeros(2**17, np.uint8))
    assert "sliver" in refusal(tmp_path / "a.npz")
    assert np.array_equal(read(tmp_path / "a.npz", array="xy").values, ROWS[:, :2])


class Stream:
    def __init__(self, source):
        self.__arrow_c_stream__ = source.__arrow_c_stream__


def test_arrow_streams_and_data_sets():
    table = beside_a_count(list(ROWS))
    scanned = pyarrow.dataset.dataset(table)
    for data in (Stream(table), table.to_reader(7), Stream(table.to_reader(7)), scanned, scanned.scanner()):
        assert_whole(read(data, id_column="id", max_bytes=3000))
    assert_whole(read(Stream(table["it"])), None)


def test_hugging_face(tmp_path):
    datasets = pytest.importorskip("datasets")
    whole = datasets.Dataset(beside_a_count(list(ROWS)))
    assert_whole(read(whole.select(range(39, -1, -1)).select(range(39, -1, -1)), id_column="id", max_bytes=3000))
    assert read(whole.select([5, 2]), id_column="id").ids == ["d05", "d02"]
    assert_whole(read(whole.to_iterable_dataset(), id_column="id"))
    splits = datasets.DatasetDict(train=whole)
    assert "data['train']" in refusal(splits)
    splits.save_to_disk(tmp_path, num_shards={"train": 3})
    datasets.load_from_disk(tmp_path).map(lambda row: {"tokens": 0})
    assert list(tmp_path.glob("train/cache-*"))
    for path in (tmp_path, tmp_path / "train", tmp_path / "train/*.arrow"):
        assert_whole(read(path, id_column="id"))


def test_delta(tmp_path):
    deltalake = pytest.importorskip("deltalake")
    table = beside_a_count(list(ROWS)).append_column("day", pa.array(["a b:c"] * 40))
    deltalake.write_deltalake(path := tmp_path / "t", table, partition_by="day")
    deltalake.DeltaTable(path).delete("id = 'd39'")
    assert len(list(path.glob("day=*/*.parquet"))) == 2
    for data in (path, tmp_path, path / "*/*.parquet", *path.glob("day=*")):
        result = read(data, id_column="id")
        assert result.ids == IDS[:39] and np.array_equal(result.values, ROWS[:39])


def test_delta_appends_keep_their_order_and_may_add_a_column(tmp_path):
    deltalake = pytest.importorskip("deltalake")
    for start in range(0, 40, 5):
        part = beside_a_count(list(ROWS)).slice(start, 5)
        part = part.append_column("source", pa.array(["web"] * 5)) if start else part
        deltalake.write_deltalake(tmp_path / "t", part, mode="append", schema_mode="merge")
    for data in (tmp_path / "t", tmp_path / "t/*.parquet"):
        assert_whole(read(data))
    named = sorted((tmp_path / "t").glob("*.parquet"), key=lambda file: natural_key(file.name))
    by_name, listed = (read(data, as_is=True, columns="it") for data in (tmp_path / "t", named))
    assert np.array_equal(by_name.values, listed.values)
    deltalake.write_deltalake(tmp_path / "u", pd.DataFrame(ROWS, np.arange(40)[::-1] * 977).add_prefix("f"))
    assert_whole(read(tmp_path / "u"), [str(977 * row) for row in range(39, -1, -1)])


def test_databricks_files_count_once_committed(save, tmp_path):
    for name in ("part-0-tid-1-a", "part-0-tid-1-retry", "part-0-tid-2-a"):
        pq.write_table(beside_a_count(list(ROWS)), tmp_path / f"{name}.parquet")
    save("", "_started_2")
    save(json.dumps({"added": ["part-0-tid-1-a.parquet"], "removed": []}), "_committed_1")
    assert_whole(read(tmp_path))


def test_hugging_face_classes_and_leading_nulls(tmp_path):
    datasets = pytest.importorskip("datasets")
    frame = pd.DataFrame(ROWS).add_prefix("f").assign(intent=[0, 1] * 20)
    whole = datasets.Dataset.from_pandas(frame).cast_column("intent", datasets.ClassLabel(names=["a", "b"]))
    whole.to_parquet(tmp_path / "a.parquet")
    for data in (whole, whole.to_iterable_dataset(), tmp_path / "a.parquet"):
        assert_whole(read(data), None)
    records = [{"note": None, "v": None}] * 1500 + [{"note": "a", "v": row} for row in ROWS.tolist()]
    assert np.array_equal(
        read(datasets.IterableDataset.from_generator(lambda: iter(records)), missing="drop").values, ROWS
    )


def test_a_dask_frame_keeps_its_index_and_its_nested_vectors():
    numbers = np.random.default_rng(0).permutation(40) * 3
    frame = pd.DataFrame({"n": COUNTS, "it": [NESTINGS["struct"](row) for row in ROWS]}, numbers)
    with dask.config.set({"dataframe.convert-string": False}):
        assert_whole(read(dd.from_pandas(frame, 3, sort=False)), list(map(str, numbers)))


def test_lance_bfloat16(tmp_path):
    lance = pytest.importorskip("lance")
    rows = np.round(ROWS * 8) / 8
    vectors = pa.FixedSizeListArray.from_arrays(
        pytest.importorskip("lance.arrow").bfloat16_array(rows.ravel().tolist()), 12
    )
    lance.write_dataset(beside_a_count(vectors), tmp_path / "v.lance")
    assert np.array_equal(read(tmp_path / "v.lance").values, rows)


def test_deletion_vectors_are_refused_and_the_cure_leaves_out_the_deleted_rows(tmp_path):
    deltalake = pytest.importorskip("deltalake")
    features = {"delta.enableDeletionVectors": "true"}
    deltalake.write_deltalake(tmp_path, beside_a_count(list(ROWS)), configuration=features)
    assert_whole(read(tmp_path, id_column="id"))
    # deltalake writes none, so this commit does: a bitmap of the row 39, as the protocol lays it out, in Z85.
    actions = map(json.loads, (tmp_path / f"_delta_log/{0:020}.json").read_text().splitlines())
    added = next(action["add"] for action in actions if "add" in action)
    bitmap = struct.pack("<IQIIIHHIH", 1681511377, 1, 0, 12346, 1, 0, 0, 16, 39)
    digits = string.digits + string.ascii_letters + ".-:+=^!/*?&<>()[]{}@%$#"
    words = struct.unpack(">9I", bitmap + bytes(2))
    inline = "".join(digits[word // 85**power % 85] for word in words for power in range(4, -1, -1))
    vector = {"storageType": "i", "pathOrInlineDv": inline, "sizeInBytes": len(bitmap), "cardinality": 1}
    commit = [{"remove": {"path": added["path"], "dataChange": True}}, {"add": added | {"deletionVector": vector}}]
    (tmp_path / f"_delta_log/{1:020}.json").write_text(lines(commit))
    assert "deletion vectors" in (message := refusal(tmp_path)) and "DeltaTable(path).scan()" in message
    result = read(deltalake.DeltaTable(tmp_path).scan(), id_column="id")
    assert result.ids == IDS[:39] and np.array_equal(result.values, ROWS[:39])


@pytest.mark.parametrize(("stray", "words"), [(None, "1 missing value"), ("n/a", "is not a number, at item 1")])
def test_a_stray_value_in_an_object_of_vectors_is_pointed_at(save, stray, words):
    vectors = dict(zip(IDS, ROWS.tolist(), strict=True)) | {"d00": [stray, *ROWS[0, 1:]]}
    assert words in refusal(save(json.dumps(vectors), "vectors.json"))


@pytest.mark.parametrize(("count", "blank"), [("40 12\n", "\xa0"), ("", "\xa0"), ("40 12\n", "")])
def test_an_odd_first_word_vector_is_not_skipped_as_a_title(save, count, blank):
    rows = [f"{word} " + " ".join(map(str, row)) for word, row in zip(IDS, ROWS, strict=True)]
    text = count + "\n".join([rows[0].replace(" ", blank), *rows[1:]])
    assert f"Line {1 + bool(count)} " in refusal(save(text, "words.txt"))


@pytest.mark.parametrize(
    ("marker", "kind"),
    [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/hoodie.properties", "Hudi"), ("_spark_metadata/0", "Spark")],
)
def test_a_manifest_that_cannot_be_followed(tmp_path, save, marker, kind):
    save("{}", marker)
    pq.write_table(beside_a_count(list(ROWS)), file := save("", "data/a.parquet"))
    for data in (tmp_path, tmp_path / "data", tmp_path / "data/*.parquet"):
        assert kind in refusal(data)
    assert_whole(read(file, id_column="id"))


def test_lance(tmp_path):
    lance = pytest.importorskip("lance")
    table = beside_a_count(pa.FixedSizeListArray.from_arrays(ROWS.ravel(), 12))
    gone = table.slice(0, 5).set_column(0, "id", pa.array(["gone"] * 5))
    dataset = lance.write_dataset(pa.concat_tables([gone, table]), tmp_path / "v.lance", max_rows_per_file=9)
    dataset.delete("id = 'gone'")
    for data in (dataset, tmp_path, tmp_path / "v.lance"):
        assert_whole(result := read(data, id_column="id", max_bytes=3000))
    assert np.array_equal(open_reference(describe_files(result.source)).read(5, 30), ROWS[5:30])
