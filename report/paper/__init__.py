"""The methods of a paper, as one LaTeX document with its figure beside it.

May import `latex`, `diagram` and `page`.
"""
