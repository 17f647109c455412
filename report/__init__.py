"""Showing things: text, LaTeX, plots and HTML."""
