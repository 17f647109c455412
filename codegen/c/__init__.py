"""A program as C: the model's routines, and the steppers, likelihoods and filters that call them.

May import `program`.
"""
