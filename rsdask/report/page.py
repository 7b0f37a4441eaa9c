"""The report: one HTML file that needs nothing else."""

import base64
import hashlib
import html
import os
from importlib import resources
from string import Template

from rsdask.errors import InputError
from rsdask.hierarchy import Hierarchy
from rsdask.report.contents import as_json, report_contents
from rsdask.tree.exports.target import Target

_SCRIPTS = ("model.js", "tree.js", "map.js", "page.js")


def _asset(name: str) -> str:
    return (resources.files("rsdask.report") / "assets" / name).read_text("utf-8")


def write_report(tree: Hierarchy, path: str | os.PathLike[str]) -> None:
    """Write a self-contained HTML report on `tree` to `path`, which ends in .html."""
    if not os.fspath(path).lower().endswith((".html", ".htm")):
        raise InputError("A report is an HTML file; give a name that ends in .html.")
    target = Target.at(path, tree._tree())
    contents, script = report_contents(tree._tree()), "\n".join(map(_asset, _SCRIPTS))
    page = Template(_asset("page.html")).substitute(
        title=html.escape(contents["title"]),
        style=_asset("page.css"),
        data=as_json(contents),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    target.write([page.encode(errors="replace")])
