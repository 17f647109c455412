"""The flow diagram: what it says, where its parts go, and each format of file.

May import `text` and `latex`.
"""
