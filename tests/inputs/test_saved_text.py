"""One table, saved in many ways, always gives the same rows."""

import bz2
import csv
import gzip
import io
import itertools
import lzma
import random
import subprocess
import sys
import zipfile

import numpy as np
import pyarrow as pa
import pytest

from tests.inputs.reading import read, refusal

CLEAN = "name,x,y,z\na,1234.5,-2,0.25\nb,7.125,30,1.5\nc,-0.5,4000,2.75\n"
VALUES = [[1234.5, -2, 0.25], [7.125, 30, 1.5], [-0.5, 4000, 2.75]]
HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

FORMS = {
    "utf-8 with a mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("\n", "\r\n", 1).replace("25\n", "25\r", 1),
    "no final newline": CLEAN.rstrip(),
    "dos end of file": CLEAN + "\x1a",
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n  \n,,,\n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator on rows": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "trailing separator on the header": HEADER + ",\n" + BODY,
    "title": "Survey of 2021, all sites\n\n" + CLEAN,
    "padded title": "Survey,,,\nYear,2021,,\n,,,\n" + CLEAN,
    "comments": "# made by hand\n# a, b, c, d\n" + CLEAN.replace("b,7", "# checked\nb,7") + "# end\n",
    "commented header": "# " + CLEAN,
    "group names": "Site,Place,,\n" + CLEAN,
    "units": HEADER + "\n,(cm),kg,%\n" + BODY,
    "sep line": "sep=;\n" + GERMAN,
    "fence": "```csv\n" + CLEAN + "```\n",
    "markdown": "name | x | y | z\n--- | --- | --- | ---\n" + BODY.replace(",", " | ").replace(" | ", "| "),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234").replace("4000", "4.000"),
    "thousands spaces": GERMAN.replace("1234", "1\u00a0234").replace("4000", "4 000"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("4000", '"4,000"'),
    "thousands apostrophes": CLEAN.replace("1234", "1'234"),
    "quoted decimal commas": "\n".join(",".join(f'"{c}"' for c in line.split(";")) for line in GERMAN.split()),
    "tabs with decimal commas": GERMAN.replace(";", "\t"),
    "spaces with decimal commas": GERMAN.replace(";", " "),
    "spaces after commas": CLEAN.replace(",", ", "),
    "aligned": "\n".join("".join(f"{cell:>10}" for cell in line.split(",")) for line in CLEAN.split()),
    "tabs and spaces": CLEAN.replace(",", " \t ").replace("\t -", " -"),
    "bars": CLEAN.replace(",", "|"),
    "signs": CLEAN.replace("-2", "(2)").replace("-0.5", "\u22120.5").replace("30", "+\uff13\uff10"),
    "exponents": CLEAN.replace("4000", "4E+03").replace("0.25", "2.5D-01"),
    "currency and percent": "name,x,y,z\na,$1234.5,-2 kg,0.25%\nb,$7.125,30 kg,1.5%\nc,-$0.5,4000 kg,2.75%\n",
    "totals": CLEAN + "Total,1241.125,4028,4.5\n",
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip in two members": gzip.compress(CLEAN[:20].encode()) + gzip.compress(CLEAN[20:].encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode("utf-16")),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_table(save, form):
    result = read(save(FORMS[form]), id_column="name")
    assert result.values.tolist() == VALUES
    assert result.ids == ["a", "b", "c"]
    assert result.reading.columns == ["x", "y", "z"]


def test_one_file_in_a_zip(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", CLEAN)
        archive.writestr("__MACOSX/._a.csv", "x")
    assert read(tmp_path / "a.zip").values.tolist() == VALUES


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        (",x,y\n0,1.5,2\n1,3,4.5\n", ["0", "1"]),
        ("Unnamed: 0,x,y\n7,1.5,2\n9,3,4.5\n", ["7", "9"]),
        (",0,1\n0,1.5,2\n1,3,4.5\n", ["0", "1"]),
        ('"","x","y"\n"1",1.5,2\n"2",3,4.5\n', ["1", "2"]),
        ('"x" "y"\n"Mazda RX4" 1.5 2\n"Fiat 128" 3 4.5\n', ["Mazda RX4", "Fiat 128"]),
        ("x\ty\n1\t1.5\t2\n2\t3\t4.5\n", ["1", "2"]),
        ("0,1\n1.5,2\n3,4.5\n", None),
        ("1.5,2\n3,4.5\n", None),
        ("# x y\n1.5e0 2\n3 4.5\n", None),
        ("Exported,2021\nx,y\n1.5,2\n3,4.5\n", None),
        ("day,x,y\n1 Jan,1.5,2\n2 Jan,3,4.5\n", None),
        ("1,5;2\n3;4,5\n", None),
        ("#,x,y\n1,1.5,2\n2,3,4.5\n", ["1", "2"]),
        ("x,y\n1.5,2\n#9,9\n3,4.5\n", None),
        ("text,x,y\n# heading,1.5,2\nplain,3,4.5\n", None),
        ("Sample 1,1.5,2\nSample 2,3,4.5\n", None),
        ("country,2019,2020\nPeru,1.5,2\nChad,3,4.5\n", None),
    ],
)
def test_headers_and_index_columns(save, text, ids):
    result = read(save(text))
    assert (result.values.tolist(), result.ids) == ([[1.5, 2], [3, 4.5]], ids)


def test_an_unnamed_index_beside_one_column_of_numbers(save):
    result = read(save(",x,kind\n0,1.5,u\n1,2.5,v\n"))
    assert (result.reading.columns, result.ids) == (["x"], ["0", "1"])


def test_long_text_over_many_lines(save):
    essay = "\n".join(["one; two, 3 4 5 and six"] * 97)
    result = read(save("essay,x\n" + "".join(f'"{essay}",{index}.5\n' for index in range(99))), id_column="essay")
    assert (result.values[:, 0].tolist(), set(result.ids)) == ([index + 0.5 for index in range(99)], {essay})


def test_true_and_false(save):
    assert read(save("flag,x\nTrue,1.5\nFALSE,2\n")).values.tolist() == [[1, 1.5], [0, 2]]


def test_word2vec_text(save):
    result = read(save("3 2\nthe 0.5 1\n, 1.5 2\n# 3 4\n".replace("# ", "#1 "), "words.vec"), id_column=1)
    assert (result.values.tolist(), result.ids) == ([[0.5, 1], [1.5, 2], [3, 4]], ["the", ",", "#1"])


def test_wavelengths_as_a_header(save, rows):
    body = np.abs(np.tile(rows, 3))
    text = ",".join(map(str, range(400, 460, 5))) + "\n" + "\n".join(",".join(map(str, row)) for row in body.tolist())
    assert np.array_equal(read(save(text)).values, body)
    assert len(read(save(text), header="no").values) == len(body) + 1


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["Müller", "José", "Françoise"]),
        ("cp1251", ["Москва", "Новосибирск", "Екатеринбург"]),
        ("gb18030", ["北京市的样本", "上海市的样本", "广州市的样本"]),
        ("cp932", ["東京のサンプル", "大阪のサンプル", "京都の表示"]),
    ],
)
def test_code_pages(save, encoding, names):
    path = save(("name,x\n" + "".join(f"{name},{index}.5\n" for index, name in enumerate(names))).encode(encoding))
    assert "Line 2" in (message := refusal(path)) and "--encoding" in message
    assert read(path, id_column="name", encoding=encoding).ids == names


def test_a_code_page_that_shows_late(save):
    path = save(("name,x\n" + "a,1.5\n" * 60_000 + "Müller,2\n").encode("cp1252"))
    assert "Line 60002" in refusal(path)
    assert read(path, id_column="name", encoding="cp1252").ids[-1] == "Müller"


def test_a_byte_order_mark_overrides_the_flag(save):
    assert read(save("name,x\nZoë,1.5\n".encode("utf-8-sig")), id_column="name", encoding="cp1252").ids == ["Zoë"]


def test_ids_survive_exactly(save):
    ids = [
        "007",
        "9223372036854775807123",
        "1e5",
        "NA",
        " padded ",
        "007",
        "#1",
        "=A1",
        '5" pipe',
        "a,b",
        "x\ny",
        "名",
    ]
    text = io.StringIO()
    csv.writer(text).writerows([["id", "x", "y"], *([name, index, 0.5] for index, name in enumerate(ids))])
    assert read(save(text.getvalue()), id_column="id").ids == ids


@pytest.mark.parametrize(
    "cell",
    [
        '"[{}, {}, {}]"',
        "[{}, {}, {}]",
        "[{} {}  {} ]",
        '"[{} {}\n {}]"',
        '"({}, {}, {})"',
        '"{{{},{},{}}}"',
        "{} {} {}",
    ],
)
def test_vectors_in_a_cell(save, cell):
    text = "id,year,vector\n" + "".join(f"r{index},2020,{cell.format(*row)}\n" for index, row in enumerate(VALUES))
    result = read(save(text), id_column="id")
    assert result.values.tolist() == VALUES
    assert "--columns" in result.reading.left_out["year"]


@pytest.mark.parametrize("seed", range(60))
def test_random_tables_in_random_forms(save, seed):
    """Written by the standard library; chunks are small, so that they end inside quoted cells."""
    rng = random.Random(seed)
    n_rows, width = rng.choice([3, 8, 300]), rng.choice([1, 2, 5])
    values = [[round(rng.gauss(0, 50), 2) for _ in range(width)] for _ in range(n_rows)]
    words = ["a", "b c", "d, e", 'f"g', "h;i", "é", "j\nk", "l\tm", "n|o"]
    ids = [f"{rng.choice(words)}{rng.choice(words)}" for _ in values]
    delimiter, has_header = rng.choice(",;\t|"), rng.random() < 0.7
    mark = "," if delimiter != "," and rng.random() < 0.5 else "."
    table = [[name, *(str(value).replace(".", mark) for value in row)] for name, row in zip(ids, values, strict=True)]
    table = [["id", *(f"v{column}" for column in range(width))]] * has_header + table
    if rng.random() < 0.3:
        table = [[*row, ""] for row in table]
    text = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=rng.choice(["\n", "\r\n"])).writerows(table)
    title = "Results\n\n" * (has_header and rng.random() < 0.3)
    path = save((title + text.getvalue()).encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])))
    result = read(path, max_bytes=rng.choice([1, 2**24]), id_column=1)
    assert (result.values.tolist(), result.ids) == (values, ids)


@pytest.mark.parametrize(("width", "header"), list(itertools.product([1, 2, 3, 12], [False, True])))
def test_whole_numbers_keep_every_row(save, width, header):
    for seed in range(20):
        values = np.random.default_rng(seed).integers(
            0, 10 if header or width != 2 else 30, (30 + 70 * (width == 2), width)
        )
        lines = [[f"c{column}" for column in range(width)]] * header + values.tolist()
        assert np.array_equal(read(save("\n".join(",".join(map(str, line)) for line in lines))).values, values)


def test_standard_input_is_read_twice_and_without_heavy_imports():
    script = (
        "import sys; from rsdask.inputs.opening import open_source, ReadOptions\n"
        "source = open_source('-', ReadOptions(missing='median', id_column='name'))\n"
        "print([batch.values.tolist() for batch in source.batches(10**6)], source.name, source.reference)\n"
        "print(sorted({'pandas', 'zarr', 'scipy', 'fsspec', 'dask'} & set(sys.modules)))"
    )
    piped = gzip.compress(b"name,x,kind\na,1,u\nb,?,v\nc,4,u\n")
    done = subprocess.run([sys.executable, "-c", script], input=piped, capture_output=True, check=True)
    assert done.stdout.decode().splitlines() == ["[[[1.0], [2.5], [4.0]]] standard input None", "[]"]
