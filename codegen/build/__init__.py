"""Source to a loaded module: the toolchain and the cache.

May import `program` and `c`.
"""
