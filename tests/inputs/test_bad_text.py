"""Text that cannot be read safely is refused, with the place and the cure."""

import gzip

import pytest

from rsdask.errors import InputError
from rsdask.inputs.options import ReadOptions
from tests.inputs.reading import read, refusal

MANY = 60_000  # well past the rows by which columns are judged


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("", ["is empty"]),
        ("\n\n", ["no rows"]),
        ("x,y\n", ["no rows"]),
        ("a,b\nu,v\nv,w\n", ["no numeric column", "--network"]),
        ("x,y\n1,2\nabc,4\n5,6\n", ["'abc'", "line 3", "column 'x'", "--exclude x"]),
        ("id,x\na,oops\nb,1\nc,2\n", ["'oops'", "line 2"]),
        ("x\noops\n1\n2\n", ["'oops'", "line 2"]),
        ("id,x\nfoo,A\nbar,1\nbaz,2\n", ["'A'", "line 2"]),
        ("x\n1\n#N/A\n2\n", ["1 missing value", "line 3"]),
        ("id,x\n#1,NA\n#2,3\n#3,4\n", ["1 missing value", "line 2"]),
        ("r,,\ns,1,2\nt,3,4\n", ["2 missing values", "line 1"]),
        (",1,2\n3,4,5\n6,7,8\n", ["Line 1", "--header no"]),
        ("0,1,2\n5,3,7\n4,4,1\n", ["Line 1", "--header yes"]),
        ('x,y\n"1,234",5\n"2,345",6\n', ["'1,234'", "--decimal"]),
        ("x;y\n1,234;5\n2,345;6\n", ["'1,234'", "--decimal"]),
        ("x\n1\u00a0234,5\n2\u00a0345,5\n", ["--decimal comma"]),
        ("oops,1,2\n3,4,5\n6,7,8\n", ["'oops'", "line 1", "--header yes"]),
        ('t,x\n"a\nb",1\n\nc,2\nd,#DIV/0!\n', ["#DIV/0!", "line 6"]),
        ("x,y\n1,2\n3,4\n5,6\n7", ["Line 5", "1 field", "truncated"]),
        ("x,y\n1,2\n3,4,5\n6,7\n", ["Line 3", "3 fields"]),
        ("4 2\nthe0.51\nof 1.5 2\nto 3 4\nin 5 6\n", ["Line 2", "1 field"]),
        ("1,2\n3,4,5\n6,7,8\n9,1,2\n", ["Line 1", "2 fields"]),
        ('t,x\na,1\n"b,2\nc,3\n', ["line 3", "quote"]),
        ('t\tx\n"a\t1\nb\t2\n"c\t3\nd\t4\n', ["line 2", "quote"]),
        ("x,y\n1,2\n3,inf\n", ["infinite", "line 3", "column 'y'"]),
        ("x,y\n1,2\n3,1e999\n", ["infinite", "line 3"]),
        ("x\ty\n1,234\t5\n2,345\t6\n", ["'1,234'", "--decimal"]),
        ("x;y\n1.234;5\n17;6\n", ["'1.234'", "--decimal"]),
        ("x;y\n1,5;2,5\n3,5;4.25\n", ["'4.25'", "line 3", "--decimal"]),
        ("x\n1,5\n2,25\n3,75\n", ["--decimal comma", "--delimiter"]),
        ('v\n"[1, 2]"\n"[1, 2, 3]"\n"[3, 4]"\n', ["line 3", "3 values", "have 2"]),
        ("v\n[1. 2. ... 3. 4.]\n[1. 2. ... 3. 5.]\n", ["shortened", "line 2"]),
        ('a,b\n"[1, 2]","[3, 4]"\n', ["several columns of vectors", "--columns a"]),
        (b"\x80\x04\x95" + bytes(20), ["pickle"]),
        (bytes(range(256)) * 4, ["not text", "--format"]),
        ("<!DOCTYPE html>\n<html>1,2</html>", ["web page"]),
        (gzip.compress(b"x,y\n" + b"1,2\n" * 999)[:-12], ["truncated"]),
        ("x,y\n1,2\n".encode("utf-16")[:-1], ["utf-16"]),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "text",
)
def test_refusals(save, text, expected):
    message = refusal(save(text))
    assert all(part in message for part in expected), message


def test_the_flags_that_messages_name_settle_the_doubt(save):
    path = save("x\ty\n1,234\t5\n2,345\t6\n")
    assert read(path, decimal="comma").values[:, 0].tolist() == [1.234, 2.345]
    assert read(path, decimal=".").values[:, 0].tolist() == [1234, 2345]
    assert read(save("x\n1,5\n2,25\n"), delimiter="semicolon", decimal="comma").values.tolist() == [[1.5], [2.25]]
    assert read(save("p,q\nx,y\n1,2\n3,4\n"), skip_rows=1).reading.columns == ["x", "y"]
    assert read(save("a:b\n1:2\n3:4\n"), delimiter=":").values.tolist() == [[1, 2], [3, 4]]
    assert read(save("7,8\n1,2\n3,4\n"), header="yes").reading.columns == ["7", "8"]


@pytest.mark.parametrize("max_bytes", [2**16, 2**26])
def test_a_late_word_is_found(save, max_bytes):
    path = save("x,y\n" + "1.5,2\n" * MANY + "3,n.d.\n" + "1,2\n" * 10)
    assert f"'n.d.' is not a number, at line {MANY + 2} of {path}, in column 'y'" in refusal(path, max_bytes=max_bytes)


def test_a_late_mark_is_not_taken_for_thousands(save):
    assert "--decimal" in refusal(save("x;y\n" + "1;2\n" * MANY + "1,234;5\n"))


def test_numbers_after_early_words_are_not_dropped(save):
    message = refusal(save("x,y\n" + "1,unknown\n" * 2000 + "1,2\n" * MANY))
    assert "'unknown' is not a number, at line 2" in message


def test_a_column_that_begins_empty_is_used(save):
    result = read(save("x,y,z\n" + "1,,\n" * MANY + "1,2,\n1,4,\n"), missing="median")
    assert result.values[[0, -1]].tolist() == [[1, 3], [1, 4]]
    assert result.reading.left_out == {"z": "empty"}


def test_an_unnamed_last_column_that_fills_late_is_not_dropped(save):
    path = save("1,2,\n" * MANY + "1,2,3\n")
    assert "column 3 is empty at first" in refusal(path)
    assert read(path, columns="1-3", missing="median").values[0].tolist() == [1, 2, 3]


def test_text_with_some_numbers_is_refused(save):
    path = save("x,code\n" + "1.5,A\n2.5,B\n3.5,7\n" * 5)
    assert "5 of the 15 cells in column 'code' are numbers" in refusal(path)
    assert read(path, exclude="code").reading.columns == ["x"]


def test_a_first_row_of_numbers_is_settled_by_the_flag(save):
    path = save("0,1,2\n5,3,7\n4,4,1\n")
    assert (len(read(path, header="yes").values), len(read(path, header="no").values)) == (2, 3)
    assert len(read(save("name 1.5 2.5\nthe 3.5 4.5\n")).values) == 2


def test_whole_numbers_in_order_above_fractions_may_be_a_header(save):
    path = save("gene,0,6,24\na,5.5,1.5,9.5\nb,0.5,8.5,2.5\nc,7.5,3.5,30.5\n")
    assert "could be a header or data" in refusal(path)
    assert read(path, header="yes").reading.columns == ["0", "6", "24"]
    assert read(path, header="no").values[0].tolist() == [0, 6, 24]


@pytest.mark.parametrize(
    "text", ["Results\n1.5,2\n3.5,4\n5,6\n", "Results\n1,5;2\n3,5;4\n5;6\n", "Results\n1.5 2\n3.5 4\n5 6\n"]
)
def test_a_title_is_not_taken_for_a_header_from_r(save, text):
    assert "could be a title" in (message := refusal(path := save(text))) and "--skip-rows 1" in message
    assert read(path, skip_rows=1).values.tolist() == [[1.5, 2], [3.5, 4], [5, 6]]
    assert read(path, header="yes").values.tolist() == [[2], [4], [6]]


@pytest.mark.parametrize(
    "text",
    [
        "country,2000,2005,2010\na,147,459,572\nb,3098,5167,8954\nc,662,284,57\nd,1,2,3000\n",
        "0,1,2\n197,132,44\n279,207,12\n244,219,5\n3,2,1\n",
    ],
)
def test_labels_above_rows_that_happen_to_be_in_order_may_be_a_header(save, text):
    assert "could be a header or data" in refusal(path := save(text))
    assert len(read(path, header="yes", as_is=True).values) == 4


@pytest.mark.parametrize("title", ["Results 2024, all sites, spring\n\n", "Size,,Other\n"])
def test_a_title_as_wide_as_the_table_is_not_taken_for_the_header(save, title):
    rows = [[8.5, 22.25, 3.5], [15.5, 1.75, 9.5], [11.5, 22.5, 0.5]]
    path = save(title + "0,1,2\n" + "".join(",".join(map(str, row)) + "\n" for row in rows))
    assert "could be a title" in (message := refusal(path)) and "--skip-rows 1" in message
    assert read(path, skip_rows=1).values.tolist() == rows
    assert read(path, header="yes").values.tolist() == [[0, 1, 2], *rows]


@pytest.mark.parametrize("line_end", ["\n", "\n\n"])
def test_a_header_as_close_as_the_rows_is_trusted_above_any_first_row(save, line_end):
    path = save(line_end.join(["a,b,c", "0,1,2", "8.5,2.5,3.5", "5.5,1.5,9.5", ""]))
    assert read(path).values[0].tolist() == [0, 1, 2]


def test_one_word_before_a_blank_line_is_a_title(save):
    assert read(save("Report,,\n,,\na,1.5,2\nb,3.5,1\n")).values.tolist() == [[1.5, 2], [3.5, 1]]
    assert len(read(save("Report,,\na,1.5,2\nb,3.5,1\n"), missing="median").values) == 3


def test_mixed_units_are_refused(save):
    assert "mix numbers with several units" in refusal(save("x,y\n1,5 kg\n2,6 g\n"))


def test_a_total_that_does_not_add_up_is_refused(save):
    path = save("word,x\nsome,1\nmore,2\ntotal,9\n")
    assert read(path, as_is=True).values[:, 0].tolist() == [1, 2, 9]
    assert "looks like a row of totals" in refusal(path)


def test_limits(save):
    assert "limit is 100,000" in refusal(save(("1," * 100_000 + "1\n") * 2))
    assert "longer than the limit" in refusal(save(gzip.compress(b"1" * (2**25 + 2**18), 1)))


def test_unknown_columns_and_paths_get_a_suggestion(save, tmp_path):
    path = save("width,height\n1,2\n")
    assert "Did you mean 'height'" in refusal(path, exclude="heigth")
    assert "positions run from 1 to 2" in refusal(path, id_column=3)
    assert "no numeric column" in refusal(path, exclude="1-2")
    assert "Did you mean 'table.csv'" in refusal(tmp_path / "tabel.csv")


@pytest.mark.parametrize(
    "options",
    [
        {"delimiter": ";;"},
        {"encoding": "base64"},
        {"skip_rows": -1},
        {"exclude": [1.5]},
        {"decimal": "x"},
        {"format": "x"},
    ],
)
def test_bad_options(options):
    with pytest.raises(InputError, match="--" + next(iter(options)).replace("_", "-")):
        ReadOptions(**options)
