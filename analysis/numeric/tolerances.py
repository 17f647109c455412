"""The sizes under which the analyses take a number for nothing, as shares of what it is compared with."""

# Rounding in a sum of doubles is about 1e-16 of its terms, and a few steps of algebra lose three digits.
ROUNDING = 1e-13
# Solves and eigenvalues of models whose rates span many orders of magnitude keep at least nine digits.
NEGLIGIBLE = 1e-9
# Two routes to one number agree this closely, even if one is by finite differences or by quadrature.
AGREEMENT = 1e-6
# Shares of the people that stand for a trace of infection. If both give the same slope, it is the limit's.
TRACE = 1e-30
FAINTER_TRACE = 1e-60
# It keeps a divisor or the argument of a logarithm above 0, and changes no other number.
TINY = 1e-300
