"""What the Python interface does for someone who types into a notebook. It imports neither IPython nor pandas."""

import functools
import inspect
import json
import sys
from collections.abc import Callable
from html import escape
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import numpy as np

from rsdask.errors import InputError

if TYPE_CHECKING:
    import pyarrow as pa

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_MARK = b"rsdask"
_MOST_SHOWN_ROWS, _ROWS_AT_EACH_END, _LONGEST_CELL = 60, 10, 120


def cut_by_keyword(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """A bare 3 could be a level or a number of clusters, and either guess would silently be wrong for some."""
    n_before = sum(one.kind is one.POSITIONAL_OR_KEYWORD for one in inspect.signature(function).parameters.values())

    @functools.wraps(function)
    def checked(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        if len(arguments) > n_before:
            given = next((one for one in arguments[n_before:] if isinstance(one, int | np.integer)), 3)
            raise InputError(
                f"{function.__name__} takes its cut by keyword.",
                f"Write n_clusters={given} for that many clusters, or level={given} for that level of the tree.",
            )
        return function(*arguments, **keywords)

    return checked


def index_of(data: Any) -> Any:
    """The pandas index of a data frame or an AnnData; else None."""
    index, pandas = getattr(data, "obs_names", getattr(data, "index", None)), sys.modules.get("pandas")
    return index if pandas is not None and isinstance(index, pandas.Index) else None


def _indexed(table: "pa.Table", index: Any) -> "pa.Table":
    """With last columns that `to_pandas` makes this index again, as in any Arrow table that came from pandas."""
    import pyarrow as pa

    def converted(labels: Any) -> "pa.Table":
        # pandas cannot merge on a name that both a column and the index have.
        names = [name if isinstance(name, str) and name not in table.column_names else None for name in labels.names]
        return pa.Table.from_pandas(labels.set_names(names).to_frame().iloc[:, :0], preserve_index=True)

    try:
        labels = converted(index)
    except pa.ArrowException:  # of mixed types, which the ids hold as text too
        labels = converted(index.map(str))
    for field, column in zip(labels.schema, labels.columns, strict=True):
        table = table.append_column(field, column)
    described = labels.schema.pandas_metadata | {"column_indexes": []}
    return table.replace_schema_metadata({**(table.schema.metadata or {}), b"pandas": json.dumps(described)})


def displayed(table: "pa.Table", index: Any = None, positions: np.ndarray | None = None) -> "pa.Table":
    """IPython prints an Arrow table column by column, and the class can have no subclass. So it learns to show ours.

    index : that of the user's frame, if the table's lines are its rows. positions : which of them; None for all.
    """
    if index is not None:
        table = _indexed(table, index if positions is None else index[positions])
    if shell := "IPython" in sys.modules and sys.modules["IPython"].get_ipython():
        formatter = shell.display_formatter.formatters["text/html"]
        if type(table) not in formatter:
            formatter.for_type(type(table), _as_html)
    return table.replace_schema_metadata({**(table.schema.metadata or {}), _MARK: b""})


def _as_html(table: "pa.Table") -> str | None:
    if _MARK not in (table.schema.metadata or {}):
        return None
    index = [
        name for name in (table.schema.pandas_metadata or {}).get("index_columns", ()) if name in table.schema.names
    ]
    table = table.select([*index, *(name for name in table.column_names if name not in index)])

    def lines(part: "pa.Table") -> list[str]:
        return [_line("td", cells) for cells in zip(*(column.to_pylist() for column in part.columns), strict=True)]

    if len(table) <= _MOST_SHOWN_ROWS:
        body = lines(table)
    else:
        body = [*lines(table[:_ROWS_AT_EACH_END]), _line("td", "…" * table.num_columns)]
        body += lines(table[-_ROWS_AT_EACH_END:])
    head = _line("th", ["" if name.startswith("__index_level_") else name for name in table.column_names])
    # The classes keep Jupyter from typesetting what lies between dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><table><thead>{head}</thead><tbody>{"".join(body)}</tbody></table>'
        f"<p>{len(table):,} row{'s' * (len(table) != 1)}; <code>.to_pandas()</code> gives a data frame.</p></div>"
    )


def _line(tag: str, cells: Any) -> str:
    texts = ("" if cell is None else f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells)
    short = (text if len(text) <= _LONGEST_CELL else text[: _LONGEST_CELL - 1] + "…" for text in texts)
    return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in short) + "</tr>"
