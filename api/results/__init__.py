"""The results that a model's methods return, one in each file.

Each adds the ways to show and to store it to a record that an earlier stage computed.
"""
