"""Readers for inputs that hold arrays."""
