"""The report: one HTML file that needs nothing else."""

import base64
import hashlib
import html
import os
from importlib import resources
from string import Template
from typing import Any, Unpack

from rsdask.errors import InputError
from rsdask.hierarchy import Hierarchy
from rsdask.keywords import TableKeywords
from rsdask.notebooks import cut_by_keyword
from rsdask.report.contents import as_json, report_contents
from rsdask.tree.describing.request import Describe, Request
from rsdask.tree.exports.target import Destination, Target
from rsdask.tree.stored import Tree

_SCRIPTS = "d3 model search selection tree legend map labels details download address changes page"


def _asset(name: str) -> str:
    return (resources.files("rsdask.report") / "assets" / name).read_text("utf-8")


@cut_by_keyword
def write_report(
    tree: Hierarchy,
    path: str | os.PathLike[str],
    *,
    level: int | None = None,
    n_clusters: int | None = None,
    describe: Describe = None,
    table: Any = None,
    overwrite: bool = False,
    **options: Unpack[TableKeywords],
) -> None:
    """Write an explorer of `tree` to `path`, which ends in .html. It is one file, and works offline.

    level, n_clusters : the cut at which it opens; by default the suggested one.
    describe, table, options : as for `Hierarchy.cluster_table`. The file holds the cells of the described columns.
    overwrite : replace a file that rsdask did not write.
    """
    export_report(
        tree._tree(), Destination(path, overwrite=overwrite), level, n_clusters, tree._request(describe, table, options)
    )


def export_report(tree: Tree, output: Destination, level: int | None, n_clusters: int | None, request: Request) -> None:
    if not os.fspath(output.path or "").lower().endswith((".html", ".htm")):
        raise InputError("A report is an HTML file; give a name that ends in .html.")
    target = Target.at(output, tree, request.files)
    contents = report_contents(tree, request, level, n_clusters)
    script = "\n".join(_asset(f"{name}.js") for name in _SCRIPTS.split())
    page = Template(_asset("page.html")).substitute(
        title=html.escape(contents["title"]),
        style=_asset("page.css"),
        data=as_json(contents),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    target.write([page.encode(errors="replace")])
