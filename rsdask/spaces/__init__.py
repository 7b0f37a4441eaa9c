"""The kinds of data, each behind the one interface in space.py."""
