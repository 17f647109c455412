"""Turns a lowered model into statements and loop nests, for any back end.

May import `grammar` and `dsl`.
"""
