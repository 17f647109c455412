"""Reads data files as observations on a model's clock.

It may import nothing else of `inference`.
"""
