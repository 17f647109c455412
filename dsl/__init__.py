"""Syntax tree to a checked model, and what follows from the model."""
