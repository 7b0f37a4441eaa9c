"""The commands that read clusters out of a store."""

import json
import logging
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rsdask.cli.command import command, open_store
from rsdask.cli.flags import (
    CUT,
    DESCRIBE,
    PARTITION,
    READ_TABLE,
    TABLE,
    WHERE,
    WRITE,
    Input,
    Json,
    Store,
    flags_of,
    output_flag,
)
from rsdask.cli.inspecting import describe_index
from rsdask.cli.messages import columns, show_progress
from rsdask.inputs.options import ReadOptions
from rsdask.options import EFFORTS, Resources, Shape

if TYPE_CHECKING:
    from rsdask.tree.exports.target import Destination

log = logging.getLogger(__name__)

Table = Annotated[
    str | None,
    output_flag("Instead of CSV on stdout: a .csv, .tsv, .jsonl, .parquet or .npy file, or FOLDER/ for Parquet parts."),
]

_EXPORT_BY_SUFFIX = {"nwk": "newick", "newick": "newick", "tre": "newick", "tree": "newick", "json": "json"}
_EXPORTS = ("levels", "labels", "clusters", "vectors", "newick", "json")
_RESHAPE = flags_of(Shape, "polish", "noise", "min_size", "max_size")


def destination(output: str | None, keywords: dict[str, Any]) -> "Destination":
    """Takes its flags out of `keywords`."""
    from rsdask.tree.exports.target import Destination

    return Destination(output, **{one.name: keywords.pop(one.name, one.default) for one in WRITE + PARTITION})


@command(CUT, PARTITION, TABLE, WRITE, flags_of(Shape), WHERE, READ_TABLE)
def labels(store: Store, output: Table = None, **keywords: Any) -> None:
    """Write each row's cluster: "id,cluster", in input order.

    Without --level or --clusters, the suggested cut is used. Clusters are numbered by first row, from 0;
    a row dropped for missing values has -1.

    Examples:
      rsdask labels tree.zarr
      rsdask labels tree.zarr --level 2 --with-input -o labelled.jsonl
      rsdask labels tree.zarr --clusters 10 -o labels.parquet
      rsdask labels tree.zarr --polish --strength --min-size 20
      rsdask labels s3://bucket/tree.zarr --cluster slurm.yaml -o s3://bucket/labels/
    """
    open_store(store).export(output, "labels", **keywords)


@command(CUT, WRITE, DESCRIBE, _RESHAPE, WHERE, READ_TABLE)
def clusters(store: Store, output: Table = None, **keywords: Any) -> None:
    """List clusters with size, representative row, spread and name.

    Examples:
      rsdask clusters tree.zarr --clusters 10
      rsdask clusters tree.zarr --describe text --describe price
      rsdask clusters tree.zarr --level 1 -o clusters.parquet
    """
    open_store(store).export(output, "clusters", **keywords)


@command(CUT, WRITE, PARTITION, _RESHAPE, WHERE, flags_of(ReadOptions))
def assign(
    store: Store,
    data: Input,
    output: Table = None,
    search: Annotated[str, typer.Option(metavar="NAME", help="One of auto, exact.")] = "auto",
    effort: Annotated[str, typer.Option(metavar="NAME", help=f"One of {', '.join(EFFORTS)}.")] = "normal",
    **keywords: Any,
) -> None:
    """Label new rows by their nearest stored rows.

    Writes "id,cluster,distance,nearest_id"; a large distance marks a row unlike any stored one. INPUT is read as
    the stored rows were. After `rsdask index`, only a little of STORE is read for each new row.

    Examples:
      rsdask assign tree.zarr new.csv --clusters 10
      rsdask assign tree.zarr 'new/*.parquet' --memory 2GB -o assigned.parquet
    """
    from rsdask.tree.assigning.labelling import Assignment, export_assigned
    from rsdask.tree.following import wanted_cut

    tree, place = open_store(store)._tree(), destination(output, keywords)
    named = keywords.pop("level", None), keywords.pop("n_clusters", None)
    shape, others = Shape.split_from(keywords)
    assignment = Assignment.of(tree, others | {"search": search, "effort": effort})
    export_assigned(wanted_cut(tree, *named, shape, assignment.resources), data, place, assignment)


@command(WHERE)
def index(store: Store, **where: Any) -> None:
    """Save an index in STORE, which makes `assign` quick.

    For dense rows. It takes about 1.6 times their size in float32. Run it again to resume or repair it.

    Examples:
      rsdask index tree.zarr --memory 2GB
    """
    from rsdask.tree.indexing import build_index

    with show_progress() as progress:
        record = build_index(open_store(store)._tree(), Resources(**where), progress)
    log.info("Index: %s", describe_index(record))


@command(CUT, WRITE, DESCRIBE, WHERE, READ_TABLE)
def export(
    store: Store,
    what: Annotated[
        str | None,
        typer.Argument(
            metavar="[WHAT]",
            help=f"One of {', '.join(_EXPORTS)}. By default newick for a .nwk FILE, json for .json, else levels.",
            autocompletion=lambda: list(_EXPORTS),
        ),
    ] = None,
    output: Annotated[
        str | None, output_flag("Write this file, or with a final / a folder of Parquet parts, instead of stdout.")
    ] = None,
    **keywords: Any,
) -> None:
    """Write every level or the vectors as a table, or the tree as Newick or JSON.

    Examples:
      rsdask export tree.zarr levels -o levels.parquet
      rsdask export tree.zarr newick --clusters 50 -o top.nwk
      rsdask export tree.zarr -o tree.json
    """
    what = what or _EXPORT_BY_SUFFIX.get((output or "").rpartition(".")[2].lower(), "levels")
    open_store(store).export(output, what, **keywords)


@command(READ_TABLE)
def score(
    store: Store,
    truth: Annotated[str, typer.Argument(metavar="LABELS", help="A table or .npy file of known labels.")],
    column: Annotated[str | None, typer.Option(metavar="NAME", help="The column of LABELS that holds them.")] = None,
    as_json: Json = False,
    **keywords: Any,
) -> None:
    """Score every level against known labels: Rand, ARI, AMI.

    Examples:
      rsdask score tree.zarr table.csv --column species
      rsdask score tree.zarr truth.npy --json
    """
    scores = open_store(store).scores(truth, column, **keywords)
    rows = [
        [
            str(cut["level"] or ""),
            f"{cut['n_clusters']:,}",
            *("" if cut[key] is None else f"{cut[key]:.3f}" for key in ("rand", "ari", "ami")),
            "<- suggested cut" if cut["suggested"] else "",
        ]
        for cut in scores
    ]
    print(
        json.dumps(scores, indent=2) if as_json else columns([["level", "clusters", "Rand", "ARI", "AMI", ""], *rows])
    )
