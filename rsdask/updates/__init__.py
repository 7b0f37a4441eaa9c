"""A tree's next version: its rows, the part of the search that is new, and the clusters that it inherits."""
