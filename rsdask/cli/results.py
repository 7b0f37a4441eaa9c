"""The commands that read clusters out of a store."""

import sys

from rsdask.cli.flags import Clusters, Level, Store


def labels(store: Store, level: Level = None, clusters: Clusters = None) -> None:
    """Write each row's cluster as CSV "id,cluster", in input order."""
    from rsdask.api import open_store

    print("id,cluster")
    sys.stdout.writelines(f"{row},{label}\n" for row, label in enumerate(open_store(store).labels(level, clusters)))
