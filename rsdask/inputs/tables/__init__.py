"""Readers for inputs that hold named columns."""
