"""Damaged files end in rows or in a clear error, never in a fault of the parsers written here.

RSDASK_FUZZ_ROUNDS lengthens the run.
"""

import csv
import io
import os
import random
import struct
import traceback

import numpy as np
import pytest
from scipy import sparse

from rsdask.errors import InputError
from rsdask.inputs.location import locate
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.tables.csv import CsvTable
from tests.inputs.reading import read

ROUNDS = int(os.environ.get("RSDASK_FUZZ_ROUNDS", 150))
ROWS = np.arange(12, dtype="<f4").reshape(4, 3)
TOKENS = [
    *(bytes([byte]) for byte in b",;\t \n\r\"'#%[]{}.-e019?\\\0\xff\xe9"),
    *(
        b"NA",
        b"inf",
        b"1e999",
        b"\xef\xbb\xbf",
        b"\xc2\xb2",
        b"\xd9\xa3",
        b"9" * 30,
        b"true",
        b"null",
        b"\xff\xff\xff\x7f",
    ),
]


def saved(write, *arguments, **keywords):
    file = io.BytesIO()
    write(file, *arguments, **keywords)
    return file.getvalue()


SEEDS = {
    "a.csv": b'Title\n\nid,x,y,t\n"a,1",1.5,2,u\nb,-3,"4,000",v\nc,5e1,6,"w\nx"\nTotal,48.5,4008,\n',
    "b.csv": b"sep=;\n;2019;2020\nA;1,5;2 kg\nB;1.234,5;3 kg\nC;(7);4 kg\n",
    "c.txt": b'# x y\n"r 1"  1 2.5\n"r 2"\t3 4\nr3 5 6\n',
    "d.csv": b'id,v\na,"[1, 2.5]"\nb,"[3, 4]"\nc,"[5 6]"\n',
    "e.csv": b"0,1,2\n1,2,3\n4,5,6\n7,8,9\n",
    "a.arff": b"@relation r\n@attribute 'a b' real\n@attribute c {u,'v w'}\n@data\n1,u\n2,'v w',{2}\n{0 3}\n",
    "a.jsonl": b'{"id": 1, "x": 2.5, "m": {"y": 1}}\n{"id": 2, "x": 3, "m": {"y": 2}}\n',
    "b.jsonl": b'{"id": "a", "v": [1, 2.5]}\n{"id": "b", "v": [3, 4]}\n',
    "a.json": b"[[1, 2], [3, 4.5]]",
    "a.npy": saved(np.save, ROWS),
    "a.npz": saved(np.savez, x=ROWS, names=list("abcd")),
    "b.npz": saved(sparse.save_npz, sparse.csc_array(ROWS), compressed=False),
    "a.fvecs": b"".join(struct.pack("<i", 3) + row.tobytes() for row in ROWS),
    "a.fbin": struct.pack("<II", 4, 3) + ROWS.tobytes(),
}


def mutated(content, rng):
    data = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 4, 10])):
        at, token = rng.randrange(len(data) + 1), rng.choice(TOKENS)
        span = rng.choice([0, len(token), len(token), rng.randrange(12), len(data)])
        data[at : at + span] = rng.choice([token, token, b"", data[max(0, at - 15) : at]])
    return bytes(data)


def raised_here(error):
    """Whether an exception that was reported as damage is really a slip in rsdask."""
    if not isinstance(error, LookupError | TypeError | AttributeError | ValueError | ArithmeticError):
        return False
    last = traceback.extract_tb(error.__traceback__)[-1]
    return f"rsdask{os.sep}inputs" in last.filename and not isinstance(error, UnicodeError)


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::DeprecationWarning", "ignore::UserWarning")
@pytest.mark.parametrize("name", SEEDS)
def test_mutated_files(save, name):
    assert len(read(save(SEEDS[name], name)).values) > 1
    rng = random.Random(name)
    for _ in range(ROUNDS):
        content = mutated(SEEDS[name], rng)
        try:
            values = read(save(content, name), missing=rng.choice(["error", "drop", "median"])).values
        except InputError as error:
            assert not raised_here(error.__cause__), content
        else:
            assert len(values), content
            assert np.isfinite(values).all(), content


def test_fields_equal_those_of_the_standard_library(save):
    """Whichever parser takes a chunk, and wherever chunks end."""
    rng = random.Random(0)
    for _ in range(max(10, ROUNDS // 10)):
        cells = ["a", "b", " ", ",", '"', "\n", "é", "1"]
        table = [["k" + "".join(rng.choices(cells, k=rng.randrange(5))) for _ in range(3)] for _ in range(300)]
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(table)
        file = CsvTable(locate(save(text.getvalue())), ReadOptions(delimiter=",", header="no"))
        pieces = (parse() for parse in file.parts(rng.choice([1, 2**14, 2**24]), range(3)))
        assert [
            list(row) for piece in pieces for row in zip(*(c.to_pylist() for c in piece.columns), strict=True)
        ] == table
