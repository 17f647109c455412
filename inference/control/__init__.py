"""Optimal control: the values of a model's controls that best meet its objective and its requirements."""
