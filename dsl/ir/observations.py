"""What follows from an observation's density and arguments."""

from __future__ import annotations

from collections.abc import Sequence

from .algebra import call, mul
from .expr import Expr

# Once checked, the arguments of these are the total of the sample, the category's share, and any k.
MULTINOMIALS = ("multinomial", "dirichletmultinomial")
TOTAL = "#total"  # that total, as a column of the data


def mean(density: str, args: Sequence[Expr]) -> Expr:
    """Return the mean of an observation's density, or for `lognormal` its median."""
    if density in ("binomial", "betabinomial", *MULTINOMIALS):
        return mul(args[0], args[1])
    return call("exp", args[0]) if density == "lognormal" else args[0]
