"""Unattended pipelines."""
