"""A CSV of texts. It has no numbers to show where it begins, so the header is the line that names the texts."""

import re
from dataclasses import replace

from rsdask.inputs.location import Location
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.tables.csv import DelimitedTable
from rsdask.inputs.text.decoding import read_chunks
from rsdask.inputs.text.layout import FindHeader, TextLayout

_HEAD_BYTES = 2**17
_UNSPLIT = "\x1f"


class ProseTable(DelimitedTable):
    """A text may begin with #. With --text 1, a .txt file has one text on each line."""

    comments = ()
    ragged_cure = "Put quotes around texts that hold the separator or a line break"

    def __init__(self, location: Location, options: ReadOptions) -> None:
        _, head = next(read_chunks(location, options.encoding, _HEAD_BYTES, options.skip_rows + 1), (1, b""))
        marks, name = re.escape(options.delimiter or ",;\t|"), re.escape(str(options.text))
        named = re.search(rf'(?im)(?:^|([{marks}])) *"?{name}"? *(?:([{marks}])|$)', text := head.decode())
        self._is_named = bool(named) and options.header != "no" and not name.isdigit()
        if named and self._is_named:
            above = options.skip_rows + text.count("\n", 0, named.start())
            options = replace(options, delimiter=options.delimiter or named[1] or named[2] or _UNSPLIT, skip_rows=above)
        elif location.suffix == ".txt" and options.delimiter is None and name == "1":
            options = replace(options, delimiter=_UNSPLIT, header="yes" if options.header == "yes" else "no")
        super().__init__(location, options)

    def laid_out(self, header: str, find_header: FindHeader) -> TextLayout:
        if not self._is_named:
            return super().laid_out(header, find_header)
        line, names = self.records[0]
        return TextLayout(len(names), [], (), [name.strip() for name in names], line + 1 + "".join(names).count("\n"))
