"""The mathematics of a model: equations, R0 and equilibria."""
