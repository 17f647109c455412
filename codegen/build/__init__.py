"""Compiles source into a loaded module, and keeps it in a cache.

May import `program` and `c`.
"""
