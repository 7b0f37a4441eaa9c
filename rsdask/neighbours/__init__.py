"""The k nearest neighbours of every node, out of core: partition, search the blocks, merge their lists."""
