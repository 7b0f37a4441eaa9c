"""A text file as UTF-8 with plain newlines, in chunks of whole lines."""

import io
import json
from collections.abc import Iterator
from itertools import islice

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.location import Location
from rsdask.inputs.options import MAX_LINE_BYTES


def read_chunks(
    location: Location, encoding: str | None, n_bytes: int, line: int = 1, longest: int = MAX_LINE_BYTES
) -> Iterator[tuple[int, bytes]]:
    """About `n_bytes` at a time from `line` on, each chunk with the number of its first line."""
    unicode = json.detect_encoding(location.head(4))  # which UTF; a code page cannot be told from the bytes
    encoding = encoding if encoding and unicode == "utf-8" else unicode
    with location.open() as file, io.TextIOWrapper(file, encoding, "surrogateescape") as text:
        for _ in islice(iter(lambda: text.readline(longest), ""), line - 1):
            pass
        while block := text.read(n_bytes):
            if len(rest := text.readline(longest)) == longest:
                raise InputError(f"{location.name} has a line longer than the limit of {longest:,} bytes.")
            block += rest
            try:
                chunk = (block if block.endswith("\n") else block + "\n").encode()
            except UnicodeEncodeError as error:
                line += block.count("\n", 0, error.start)
                raise InputError(
                    f"Line {line} of {location.name} is not text in {encoding}.",
                    "Give its --encoding, such as cp1252 for Western Windows; if it is not text, its --format.",
                ) from None
            yield line, chunk
            line += count_lines(chunk)


def read_lines(location: Location, encoding: str | None) -> Iterator[tuple[int, str]]:
    for first, chunk in read_chunks(location, encoding, 2**18):
        yield from enumerate(chunk.decode().split("\n")[:-1], first)


def count_lines(chunk: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))
