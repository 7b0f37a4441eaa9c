"""An input of tables: what is decided from the first, and what is judged once all rows are read."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.location import Files, reading_errors
from rsdask.inputs.naming import argument, mention
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import UNJUDGED, Findings, Granules, Reader, Reading
from rsdask.inputs.tables.cells import to_ids
from rsdask.inputs.tables.decoder import TableDecoder
from rsdask.inputs.tables.kinds import EMPTY, TEXT
from rsdask.inputs.tables.roles import first_ids, id_type
from rsdask.inputs.tables.selection import PIVOT, label_columns, model_column, select_columns, settle_roles
from rsdask.inputs.tables.table import Table


class TableReader(Reader):
    decoder: TableDecoder

    def __init__(self, first: Table, options: ReadOptions, stored: Reading | None, files: Files | None) -> None:
        self.first, self.files, self._options, self._stored = first, files, options, stored
        with reading_errors(first.name):
            decoder = TableDecoder(select_columns(first, options, stored), options, first.name).styled_by(first)
            self.selection = selection = decoder.selection
            self._sample = decoder.first_rows(first)
            is_judged = not (selection.chosen or options.as_is or stored == UNJUDGED)
            if is_judged and self._sample.shape[1] == selection.width:
                names = selection.feature_names
                settle_roles(selection, first, self._sample, options)
                self._sample = self._sample[:, np.isin(names, selection.feature_names)]
            self.decoder = self._with_checks(decoder)
        self.sparse, self.dtype, self.width = selection.features[0].sparse, selection.dtype, selection.width
        used = selection.features
        self.is_table = not any(name.endswith("[0]") for name in selection.feature_names)
        units = [f"The unit {f.unit.strip()!r} was dropped from {mention(f.name)}." for f in used if f.unit]
        marks = [
            f"Unlike the others, {mention(f.name)} has {f.decimal!r} as its decimal mark." for f in used if f.decimal
        ]
        self._found = Findings(notes=dict.fromkeys([*units, *marks, *first.notes]))

    def _with_checks(self, decoder: TableDecoder) -> TableDecoder:
        """Set what every row is to be checked for."""
        selection, stored, first_id = self.selection, self._stored, None
        selection.model_column = None if self._options.as_is else model_column(selection)
        if selection.id_column is not None:
            ids = first_ids(self.first, selection.names.index(selection.id_column))
            # Digits in a text file are integers if those of the stored run were.
            selection.id_type = id_type(ids, self.first.typed or (stored is not None and stored.id_type != "int64"))
            if selection.width == 1 and label_columns(selection) and len(ids) and stored is None:
                first_id = to_ids(ids)[0].as_py()
        return replace(decoder, first_id=first_id, fixed_id_type=stored is not None)

    def sample(self, needed: bool) -> Any:
        return None if self.sparse else self._sample

    def estimate(self) -> tuple[int, int, np.dtype]:
        return super().estimate() if all(self.granules) else (self._guessed_rows, self.width, self.dtype)

    @cached_property
    def _guessed_rows(self) -> int:
        sizes = self.files.sizes if self.files and self.files.locations[1:] else [1]
        with reading_errors(self.first.name):
            return int(self.first.estimate_rows() * sum(sizes) // sizes[0])

    def granules_of(self, content: Table) -> Granules | None:
        with reading_errors(content.name):
            groups = content.row_groups()
        return None if groups is None else Granules.of_groups(groups)

    def reading(self) -> Reading:
        selection, found = self.selection, self._found
        return Reading(
            self.first.format,
            selection.feature_names,
            selection.id_column,
            {name: TEXT if why == EMPTY and found.filled[name] else why for name, why in selection.left_out.items()},
            notes=list(found.notes),
            array=self.first.key,
            id_type=None if found.odd_ids else selection.id_type,
            model=next(iter(found.models), None),
        )

    def conclude(self, findings: Findings) -> None:
        name, selection, doubt = self.first.name, self.selection, self._options.doubt
        for column in selection.watched:  # one that only began with text or nothing must not be lost in silence
            n_numbers, n_filled = findings.numbers[column], findings.filled[column]
            cure = f"--exclude {argument(column)}"
            if n_numbers and 2 * n_numbers >= n_filled:
                raise findings.first_words.get(column) or InputError(
                    f"In {name}, {mention(column)} is empty at first but holds numbers further on.",
                    f"Name the columns to use in --columns, or give {cure}.",
                )
            if 4 * n_numbers > n_filled:
                cause = f"In {name}, {n_numbers:,} of the {n_filled:,} cells in {mention(column)} are numbers."
                doubt(cause, f"To use it, mend the other cells; to leave it out, give {cure}.")
        known = [self._stored.model] if self._stored and self._stored.model and findings.models else []
        if len(models := list(dict.fromkeys(known + findings.models))) > 1:
            doubt(
                f"{'The stored and the new vectors' if known else f'The vectors of {name}'} come from different "
                f"models, {models[0][:80]!r} and {models[1][:80]!r}, so distances between them mean nothing.",
                "Embed all rows with one model. If that column means something else, give "
                f"--exclude {argument(str(selection.model_column))}.",
            )
        if findings.n_first_id > 1:
            doubt(f"{name} has one value in each line, and several lines for an id, not a row for each item.", PIVOT)
        self._found = replace(findings, notes=self._found.notes | findings.notes)
