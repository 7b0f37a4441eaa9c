from rsdask.api import cluster
from rsdask.api import open_store as open

__all__ = ["cluster", "open"]
