"""A network, from its input to committed levels."""

from dataclasses import asdict
from typing import Any, cast

import xxhash

from rsdask.errors import InputError
from rsdask.inputs.networks.opening import open_network
from rsdask.inputs.options import ReadOptions
from rsdask.network.linkage import graph_communities
from rsdask.network.scores import score_levels
from rsdask.options import Options
from rsdask.runtime.budget import Budget, Demand
from rsdask.runtime.costs import Plan
from rsdask.runtime.session import Session
from rsdask.spaces.network.measures import (
    network_demand,
    paper_tree,
    plan_network,
)
from rsdask.spaces.network.queries import load_network, save_network
from rsdask.spaces.space import LevelledSpace, Space
from rsdask.store.folder import Folder
from rsdask.store.records import InputRecord, LevelRecord, RunRecord
from rsdask.store.rownames import RowNamesWriter
from rsdask.store.run import INPUT


def open_network_space(data: Any, options: Options, reading: ReadOptions) -> Space:
    if options.linkage == "ward":
        raise InputError("--linkage ward needs coordinates, which a network lacks.", "Use --linkage graph.")
    if options.search not in ("auto", "exact") or options.block_rows is not None:
        raise InputError("A network is not searched in blocks;", "leave out --block-rows and any --search but exact.")
    return NetworkSpace(options, open_network(data, reading))


class NetworkSpace(LevelledSpace):
    """Its edges are given, so there is nothing to search."""

    def shape(self, record: InputRecord | None = None) -> tuple[int, int]:
        return record["n_rows"] if record else self.source.estimate[0], 0

    def demand(self, record: InputRecord | None = None) -> Demand:
        n_nodes, n_edges = self.source.estimate if record is None else (record["n_rows"], record["n_edges"])
        return network_demand(self.options, n_nodes, n_edges)

    def plan(self, budget: Budget) -> Plan:
        return plan_network(self.options, *self.source.estimate)

    def ingest(self, session: Session, folder: Folder | None) -> InputRecord:
        with session.timing("read"):
            network = self.source.read()
            writer = RowNamesWriter(folder)
            writer.append(network.graph.shape[0], network.names)
            names = writer.finish()
            digest = save_network(network.graph, folder)
        return {
            **names,
            "kind": "network",
            "name": self.source.name,
            "n_rows": network.graph.shape[0],
            "n_features": None,
            "n_edges": network.graph.nnz // 2,
            "reading": asdict(network.reading),
            "fingerprint": xxhash.xxh3_128_hexdigest((digest + names["names_digest"]).encode()),
        }

    def commit_levels(self) -> RunRecord:
        """The tree is quick beside the measures that tasks save, so a resumed run builds it again."""
        session, graph = self.session, load_network(self.run.part(INPUT))
        if self.options.linkage == "graph":
            with session.timing("1/communities"):
                found = graph_communities(graph, self.options.effort, self.options.seed)
        else:
            found = paper_tree(session, graph)
        with session.timing("1/scores"):
            scores = score_levels(graph, [step.level.parent for step in found.steps])
        for at in range(session.run.n_levels(), len(found.steps)):
            with session.timing(f"{at + 1}/commit"):
                record = found.steps[at].record | {"modularity": scores[at].modularity, "tpr": scores[at].tpr}
                session.run.commit_level(at + 1, found.steps[at].level, cast(LevelRecord, record))
        return {
            "suggested_clusters": found.suggested_clusters,
            "suggested_cuts": [found.suggested_clusters, *found.other_cuts],
            "has_structure": found.has_structure,
            "network": found.record,
        }
