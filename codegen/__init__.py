"""Turns a lowered model into loop nests, prints those as C or runs them in NumPy, and caches the builds."""
