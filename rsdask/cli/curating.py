"""The commands that curate a data set from its tree."""

from collections.abc import Callable
from typing import Annotated, Any

import typer

from rsdask.cli.command import command, open_store
from rsdask.cli.flags import CUT, PARTITION, READ_TABLE, TABLE, WHERE, WITH_INPUT, WRITE, Store, Text, output_flag
from rsdask.cli.results import destination
from rsdask.cli.running import store_of_texts
from rsdask.tree.describing.request import Request

Table = Annotated[
    str | None,
    output_flag("Instead of CSV on stdout: a .csv, .tsv, .jsonl or .parquet file, or FOLDER/ for Parquet parts."),
]
Within = Annotated[
    float | None, typer.Option(metavar="D", help="A distance in the metric's own unit; under cosine, 1 - cos.")
]
Similarity = Annotated[
    float | None, typer.Option(metavar="S", help="Instead of --within: the least cosine, correlation or Jaccard.")
]
Seed = Annotated[int, typer.Option(metavar="N", help="The same seed draws the same rows.")]
Among = Annotated[
    str | None, typer.Option(metavar="FILE", help="Only the rows that this table lists, such as those `dedupe` kept.")
]


@command(WITH_INPUT, TABLE, WRITE, WHERE, READ_TABLE)
def dedupe(
    store: Store,
    within: Within = None,
    similarity: Similarity = None,
    keep_by: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="The largest number or latest date stays; with COLUMN:min, the smallest."),
    ] = None,
    text: Text = None,
    output: Table = None,
    **keywords: Any,
) -> None:
    """Find near duplicates: "id,group,keep,kept_id", in input order.

    Each dropped row lies within D of the kept row that it names, and no two kept rows lie within D of each other.
    Earlier rows stay, unless --keep-by says otherwise. --with-input writes the kept rows themselves.

    Examples:
      rsdask dedupe tree.zarr --similarity 0.95 -o duplicates.csv
      rsdask dedupe tree.zarr --within 0.05 --keep-by updated
      rsdask dedupe tickets.csv --text body --similarity 0.95 --with-input -o unique.parquet
    """
    from rsdask.tree.duplicates import asked_distance
    from rsdask.tree.exports.curated import export_duplicates

    place, table = destination(output, keywords), keywords.pop("table", None)
    if text is not None:
        asked_distance("cosine", within, similarity)
        # The run has just compared this input with the store.
        table = table or (store if place.with_input or keep_by else None)
        store, keywords = store_of_texts(store, text, place.overwrite, keywords), keywords | {"text": text}
    request, tree = Request.of(keep_by, table, with_input=place.with_input, **keywords), open_store(store)._tree()
    export_duplicates(tree, place, asked_distance(tree.options["metric"], within, similarity), request)


@command(CUT, PARTITION, TABLE, WRITE, WHERE, READ_TABLE)
def sample(
    store: Store,
    rows: Annotated[int, typer.Option(metavar="N", help="How many distinct rows to draw.")],
    among: Among = None,
    seed: Seed = 0,
    output: Table = None,
    **keywords: Any,
) -> None:
    """Draw rows evenly from all over the data: "id,cluster".

    Rare topics are kept and large ones thinned. With --level or --clusters, each cluster of that cut gets an equal
    share, or all its rows if it has fewer.

    Examples:
      rsdask sample tree.zarr --rows 10000 --among duplicates.csv --with-input -o sample.jsonl
      rsdask sample tree.zarr --rows 500 --clusters 50 --seed 1
    """
    _draw(store, among, seed, output, keywords, lambda drawing: drawing.sample(rows))


@command(CUT, PARTITION, TABLE, WRITE, WHERE, READ_TABLE)
def split(
    store: Store,
    test: Annotated[float, typer.Option(metavar="SHARE", help="The share of the rows to test on.")] = 0.1,
    within: Within = None,
    similarity: Similarity = None,
    among: Among = None,
    seed: Seed = 0,
    output: Table = None,
    **keywords: Any,
) -> None:
    """Make train and test sets: "id,cluster,split".

    Near duplicates stay on one side, and each cluster gives its share to the test set.

    Examples:
      rsdask split tree.zarr --test 0.1 -o split.csv
      rsdask split tree.zarr --test 0.2 --similarity 0.9 --partition-by split -o sets/
    """
    _draw(store, among, seed, output, keywords, lambda drawing: drawing.split(test, within, similarity))


def _draw(
    store: str, among: str | None, seed: int, output: str | None, keywords: dict[str, Any], draw: Callable[..., Any]
) -> None:
    from rsdask.tree.exports.curated import Drawing, export_answer

    place, level, n_clusters = (
        destination(output, keywords),
        keywords.pop("level", None),
        keywords.pop("n_clusters", None),
    )
    request, tree = Request.of(with_input=place.has_input, **keywords), open_store(store)._tree()
    drawing = Drawing(tree, level, n_clusters, seed, request.resources, among)
    export_answer(tree, place, request, lambda _: draw(drawing), among)
