"""Text in any encoding and with any line ends, as UTF-8 with newlines."""

import codecs
import re
from collections.abc import Iterator

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.limits import MAX_LINE_BYTES
from rsdask.inputs.location import Location

_HEAD_BYTES = 4096
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "gb18030",
    "cp932",
    "cp949",
    "big5",
]
_CONTROL = re.compile(rb"[\x02-\x08\x0e-\x19]")


class Text:
    """A text file. `warnings` says, as it is read, what had to be guessed."""

    def __init__(self, location: Location, encoding: str | None = None) -> None:
        self.location, self.name = location, location.name
        self.warnings: list[str] = []
        head = location.head(_HEAD_BYTES)
        marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
        self.encoding = marked or encoding or _unmarked_utf16(head)  # None until a byte outside ASCII decides
        self._declared = encoding is not None and marked is None
        self._wide = (self.encoding or "").startswith(("utf-16", "utf-32"))
        if not self._wide and (len(_CONTROL.findall(head)) > len(head) / 50 or head.count(0) > len(head) / 2):
            raise InputError(
                f"{self.name} is neither text nor a binary format that rsdask recognises.", "Name it with --format."
            )

    def chunks(self, n_bytes: int) -> Iterator[bytes]:
        """About `n_bytes` at a time, each chunk ending in a newline."""
        for index, chunk in enumerate(self._whole_lines(n_bytes)):
            if index == 0:
                chunk = chunk.removeprefix(codecs.BOM_UTF8)
            if not (self._wide or chunk.isascii()):
                chunk = self._as_utf8(chunk)
            yield chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in chunk else chunk

    def lines(self) -> Iterator[str]:
        """Every line, without its line end."""
        for chunk in self.chunks(2**18):
            yield from chunk.decode().split("\n")[:-1]

    def _blocks(self, n_bytes: int) -> Iterator[bytes]:
        with self.location.open() as file:
            blocks = iter(lambda: file.read(n_bytes), b"")
            if not self._wide:
                yield from blocks
                return
            try:
                yield from (text.encode() for text in codecs.iterdecode(blocks, str(self.encoding)))
            except UnicodeError as error:
                raise InputError(
                    f"{self.name} is not valid {self.encoding}: it is truncated, or --encoding should name another."
                ) from error

    def _whole_lines(self, n_bytes: int) -> Iterator[bytes]:
        held: list[bytes] = []
        n_held = 0
        for block in self._blocks(n_bytes):
            # A final \r may be the first half of \r\n.
            end = block.rfind(b"\n") + 1 or block.rfind(b"\r", 0, -1) + 1
            if end:
                yield b"".join([*held, memoryview(block)[:end]])
                held, n_held = [], 0
            held.append(block[end:])
            n_held += len(block) - end
            if n_held > MAX_LINE_BYTES:
                raise InputError(
                    f"{self.name} has a line longer than the limit of {MAX_LINE_BYTES:,} bytes.",
                    "If it is not text, name its format with --format.",
                )
        if rest := b"".join(held).rstrip(b"\x1a"):  # the end-of-file mark of DOS
            yield rest + b"\n"

    def _as_utf8(self, chunk: bytes) -> bytes:
        if self.encoding is None:
            self.encoding = _guess_encoding(chunk)
            if self.encoding != "utf-8":
                self.warn(
                    f"{self.name} is not UTF-8; it was read as {self.encoding}. Numbers are unaffected; "
                    "if names or ids look wrong, give the right --encoding."
                )
        try:
            text = chunk.decode(self.encoding)
            return chunk if self.encoding == "utf-8" else text.encode()
        except UnicodeDecodeError as error:
            around = chunk[max(0, error.start - 20) : error.end + 20]
            if self._declared:
                raise InputError(
                    f"{self.name} is not {self.encoding} at {around!r}; give another --encoding."
                ) from None
            self.warn(
                f"{self.name} has bytes that are not {self.encoding}; in names and ids they are kept as escapes "
                "such as \\xe9. If the file has another encoding, give it with --encoding."
            )
            return chunk.decode(self.encoding, "backslashreplace").encode()

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)


def count_lines(chunk: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) <= len(head) / 50 and b"\n" in head.replace(b"\r", b"\n"):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _guess_encoding(chunk: bytes) -> str:
    """UTF-8 unless most of what lies outside ASCII fails as UTF-8; then the likeliest Windows code page."""
    words = [word for word in dict.fromkeys(re.split(rb"[\x00-\x1f,;\"]+", chunk[: 2**24])) if not word.isascii()]
    sample = b"\n".join(words[:2000])
    text = sample.decode("utf-8", "replace")
    n_invalid = text.count("\ufffd") - sample.count("\ufffd".encode())
    if n_invalid <= sum(not character.isascii() for character in text) / 5:
        return "utf-8"
    # In Western text, accented letters are few among plain ones; statistics would often pick a neighbouring page.
    n_high = sum(byte > 127 for byte in sample)
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample) and n_high < len(sample) / 2:
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
