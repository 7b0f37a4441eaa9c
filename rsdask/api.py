"""The functions behind `rsdask.cluster` and `rsdask.open`."""

import logging
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, Unpack

import numpy as np

from rsdask.errors import InputError, credentials_hidden
from rsdask.hierarchy import Hierarchy
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.stamps import watch_input
from rsdask.keywords import RunKeywords, StorePath
from rsdask.options import Options, Resources, split_keywords, whole_number
from rsdask.runtime.coordinator import Job, recorded_input, recorded_linkage, run_job
from rsdask.runtime.costs import Plan
from rsdask.runtime.ledger import Ledger
from rsdask.runtime.plan import plan_job
from rsdask.runtime.session import Progress, no_progress
from rsdask.store.folder import Folder
from rsdask.store.lineage import LINEAGE
from rsdask.store.memory import MemoryFolder
from rsdask.store.store import check_writable, open_run, stored_runs
from rsdask.tree.stored import Tree

log = logging.getLogger(__name__)


@credentials_hidden()
def cluster(
    data: Any,
    store: StorePath | None = None,
    client: Any = None,
    linkage: str | None = None,
    *,
    overwrite: bool = False,
    sample_weight: Any = None,
    **options: Unpack[RunKeywords],
) -> Hierarchy:
    """Cluster the rows of `data` and return the hierarchy.

    data : a path or URL, a list of texts, or a NumPy, Zarr, Dask, pandas or SciPy sparse object.
    store : where to persist the result. An unfinished run of the same job there is resumed. Without a store,
        the result lives in memory, or above 100 MB in a temporary folder that goes when the result does.
    client : a `distributed.Client` to run on; it is left open.
    linkage : "graph", "ward" or "midpoint" (the paper's method). By default "graph", or that of an existing store.
    overwrite : replace a store that was made from other data or options, once the new tree is whole.
    sample_weight : for each row, how many copies it stands for. `weight_column` names a column that holds them.
    options : the flags of `rsdask run` as keywords, such as metric="cosine" or memory="2GB".
    """
    keywords = keywords_for(store, overwrite, {**options, "client": client, "linkage": linkage})
    job = make_job(data, sample_weight=sample_weight, **keywords)
    return cluster_job(job, store, overwrite)._made_from(data)


def keywords_for(store: StorePath | None, overwrite: bool, given: dict[str, Any]) -> dict[str, Any]:
    """What was decided for a store that is kept is not decided anew."""
    keywords = given | {"linkage": linkage_for(store, given.get("linkage"), overwrite)}
    if store is not None and not overwrite and (record := recorded_input(Folder.at(store))):
        # Release 0.1 took every input as it was.
        keywords["as_is"] = given.get("as_is") or record["reading"].get("as_is", True)
        if given.get("scale", "auto") == "auto":
            keywords["scale"] = record["job"]["options"]["scale"]
        if about := record["reading"].get("text"):
            from rsdask.embedding.model import Model

            keywords["model"] = str(Model.of_store(about, ReadOptions(model=given.get("model")).model))
            keywords["text"] = given.get("text") or record["reading"]["table_options"]["text"]
    return keywords


def linkage_for(store: StorePath | None, given: str | None, overwrite: bool) -> str:
    """The linkage that was given, else the store's own, else the default. Refuses a place that cannot be a store."""
    recorded = None
    if store is not None:
        check_writable(Folder.at(store))
        recorded = recorded_linkage(Folder.at(store), overwrite) if given is None else None
    if recorded not in (None, Options.linkage):
        log.info("Keeping the store's linkage, %s; --linkage with --overwrite changes it", recorded)
    return recorded or (Options.linkage if given is None else given)


@credentials_hidden()
def open_store(store: StorePath) -> Hierarchy:
    """Open the hierarchy in a store."""
    return Hierarchy(Tree.of(open_run(Folder.at(store))))


def make_job(data: Any, earlier: Folder | None = None, /, sample_weight: Any = None, **keywords: Any) -> Job:
    """earlier : a store whose texts need not be embedded again."""
    # Imported here, so that opening a store loads no compiler.
    from rsdask.inputs.weights import read_weights
    from rsdask.inputs.whole_tables import as_texts
    from rsdask.pipeline import Pipeline
    from rsdask.spaces.opening import open_space
    from rsdask.spaces.weighing import give_weights

    options, reading, resources = split_keywords(keywords, Options, ReadOptions, Resources)
    data, reading = as_texts(data, reading)
    ledger, watch = Ledger(), watch_input(data)
    weights, reading = read_weights(data, reading, options.weight_column, sample_weight)
    work: Pipeline
    if reading.text is not None:
        from rsdask.text_pipeline import TextPipeline

        work = TextPipeline.of(data, options, reading, resources, earlier)
    elif reading.model is not None:
        raise InputError("--model embeds texts.", "Name their column with --text.")
    else:
        work = Pipeline(open_space(data, options, reading, resources))
    give_weights(work.space, weights)
    return Job(work, work.space.options, resources, watch, ledger)


def cluster_job(job: Job, store: StorePath | None, overwrite: bool, progress: Progress = no_progress) -> Hierarchy:
    function = job.options.metric if callable(job.options.metric) else None
    if store is not None:
        if overwrite and any(run.has_part(LINEAGE) for run in stored_runs(Folder.at(store))):
            from rsdask.updates.updating import keeping_names

            job = keeping_names(job, Folder.at(store))
        return Hierarchy(Tree.of(run_job(job, Folder.at(store), overwrite, progress), function))
    # On disk first: scratch data may exceed memory, and workers need a place that they can see.
    unsaved = MemoryFolder.on_disk()
    try:
        run_job(job, unsaved.folder, progress=progress)
    except BaseException:
        unsaved.folder.remove()
        raise
    unsaved = unsaved.loaded_if_small()
    return Hierarchy(Tree.of(open_run(unsaved.folder), function, unsaved))


def plan_shape(n_rows: int, n_features: int, dtype: Any = "float32", **keywords: Any) -> Plan:
    """The plan for vectors that need not exist yet."""
    from rsdask.pipeline import Pipeline
    from rsdask.spaces.opening import vector_space

    options, _, resources = split_keywords(keywords, Options, ReadOptions, Resources)
    if options.network or options.metric == "precomputed":
        raise InputError("A shape describes vectors. To plan for a network or a distance matrix, give the input.")
    try:
        numeric = np.dtype(dtype).kind in "biuf"
    except TypeError:
        numeric = False
    if not numeric:
        raise InputError(f"{dtype!r} is not a type of real numbers; give one such as float32 or uint8.")
    options = replace(options, scale="none") if options.scale == "auto" else options
    shape = whole_number("--rows", n_rows, 1), whole_number("--features", n_features, 1), np.dtype(dtype)
    # All that a plan asks of an array that can be read in place.
    source: Any = SimpleNamespace(name="the planned array", sparse=False, reference={}, estimate=lambda: shape)
    return plan_job(Job(Pipeline(vector_space(source, options, resources)), options, resources))
