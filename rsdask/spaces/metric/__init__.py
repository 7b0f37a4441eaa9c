"""Rows under a metric that gives them no midpoints, or under a function."""
