"""A version's exports. Labels and the cluster table use lasting ids; the others keep the tree's own numbers."""

from collections.abc import Callable, Iterator

import numpy as np

from rsdask.hierarchy import Hierarchy
from rsdask.jobs.jobfile import JobFile
from rsdask.jobs.rows import lasting_ids, read_rows
from rsdask.jobs.versions import Version, file_facts
from rsdask.store.documents import Record
from rsdask.store.store import open_run
from rsdask.tree.exports.tables import Columns, write_array, write_table
from rsdask.tree.exports.target import Target
from rsdask.tree.exports.writing import export as export_tree
from rsdask.tree.stored import Tree
from rsdask.tree.summaries import summarise

_TREE_EXPORTS = {"levels.csv": "levels", "levels.parquet": "levels", "tree.nwk": "newick", "tree.json": "json"}


def export(job: JobFile, version: Version, manifest: Record, guard: Callable[[], None]) -> Record:
    """Write the job's exports. Returns the size and digest of each."""
    run = open_run(version.tree_store(manifest))
    tree, clusters = Tree.of(run), None
    for name in job.exports:
        guard()
        path = (version.folder / name).location
        if name == "labels.npy":
            write_array(Target.at(path), manifest["n_rows"], (rows.clusters for rows in read_rows(version)))
        elif name.startswith("labels."):
            write_table(Target.at(path), _labels(version), job.exact_ids)
        elif name.startswith("clusters."):
            clusters = clusters or _clusters(job, version, tree)
            write_table(Target.at(path), [clusters], job.exact_ids)
        elif name in _TREE_EXPORTS:
            export_tree(tree, path, _TREE_EXPORTS[name], None, None, job.exact_ids, job.resources)
        else:
            from rsdask.report.page import write_report

            write_report(Hierarchy(run), path)
    return {name: file_facts(version.folder, name) for name in job.exports}


def _labels(version: Version) -> Iterator[Columns]:
    start = 0
    for ids, clusters in read_rows(version):
        names = np.arange(start, start + len(clusters)) if ids is None else ids
        yield {"id": names, "cluster": clusters}
        start += len(clusters)


def _clusters(job: JobFile, version: Version, tree: Tree) -> Columns:
    """Sizes count labelled rows too; representatives and spreads are those of the tree."""
    lasting = lasting_ids(version)
    order = np.argsort(lasting)
    ascending, sizes = lasting[order], np.zeros(len(lasting), np.int64)
    for _, clusters in read_rows(version):
        sizes += np.bincount(np.searchsorted(ascending, clusters[clusters >= 0]), minlength=len(sizes))
    summary = summarise(tree, tree.cut(job.level, job.clusters), job.resources)
    return {
        "cluster": ascending,
        "size": sizes,
        "representative_id": tree.ids_of(summary.representatives[order]),
        "spread": summary.spreads[order],
        "tree_cluster": order,
    }
