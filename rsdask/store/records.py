"""What a run stores as JSON about itself, its job, its input and each level. docs/store-format.md explains the keys."""

from typing import Any, NotRequired, TypedDict


class JobRecord(TypedDict):
    """All that decides the result."""

    options: dict[str, Any]
    fingerprint: str
    task_bytes: int


class NamesRecord(TypedDict):
    has_ids: bool
    n_dropped: int
    names_digest: str


class InputRecord(NamesRecord):
    """A space's `ingest` gives the required keys, and those of its kind."""

    kind: str
    name: str
    n_rows: int
    n_features: int | None
    fingerprint: str
    reading: dict[str, Any]  # the fields of a `Reading`

    # Weighted rows
    total_weight: NotRequired[float]
    # Vectors and matrices
    dtype: NotRequired[str]
    # Dense vectors. The reference says where they lie, if they were not copied.
    reference: NotRequired[dict[str, Any] | None]
    transform: NotRequired[dict[str, Any]]
    # Sparse vectors and matrices
    n_entries: NotRequired[int]
    # Full matrices
    n_zeros: NotRequired[int]
    has_infinity: NotRequired[bool]
    # Networks
    n_edges: NotRequired[int]

    # Added on commit
    files: NotRequired[list[Any]]
    job: NotRequired[JobRecord]
    arrays: NotRequired[list[str]]


class LevelRecord(TypedDict, total=False):
    """Filled in step by step. A committed level always has the first three."""

    n_nodes: int
    n_clusters: int
    arrays: list[str]

    # The search for neighbours
    engine: str
    blocks: int
    overlap: float
    pairs: int | None
    code_bits: int | None
    n_searched: int
    n_probed: int
    passes: int
    recall: float
    recall_rows: int
    keys: int
    slots: int
    thinned: bool

    # The forest
    n_copies: int
    n_negative: int
    n_pruned: int
    chains_grouped: bool
    passed_over: float
    disconnected: bool

    # Networks
    step: str
    modularity: float
    tpr: float
    negative_squares: int
    pairs_split: int


class RunRecord(TypedDict, total=False):
    """Grows as the run goes on. It always has "complete"."""

    complete: bool
    format_version: int
    job: JobRecord
    rsdask_version: str
    scratch_layout: int

    # The finished tree
    parts: list[str]
    n_clusters: list[int]
    suggested_clusters: int
    suggested_cuts: list[int]
    has_structure: bool | None
    n_negative_squares: int
    n_parts: int
    network: dict[str, Any]
    update: dict[str, Any]

    # What the last attempt took
    executor: Any
    finished: str
    seconds: float
    stage_seconds: dict[str, float]
    stage_bytes: dict[str, dict[str, Any]]
    stage_cpu_seconds: dict[str, dict[str, float]]
    peak_scratch_bytes: int
