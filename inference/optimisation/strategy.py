"""What every search strategy of a fit is given, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ...grammar.errors import Diagnostic
from ..density.problem import InferenceOptions
from ..observations.observed import Observed
from .predictors import Curves
from .profile import Profile
from .results import Estimate, Fitted
from .uncertainty import Coordinates, Curvature

Progress = Callable[[int, int], None] | None
SEARCH_HINT = "try more starts (--starts), narrower bounds or fewer free params"


@dataclass(frozen=True)
class FitOptions(InferenceOptions):
    """What is asked of a fit. `Model.fit` explains each option."""

    free: Sequence[str] | None = None
    loss: str | None = None
    earlier: Fitted | None = None
    starts: int | None = None
    profile: bool = False
    stochastic: bool | str = False
    particles: int | None = None


class Outcome(NamedTuple):
    """The best fit that a strategy found, and the shape of the likelihood around it."""

    coordinates: Coordinates
    curvature: Curvature
    profiles: Mapping[str, Profile]
    loss_name: str
    loss: float
    observed: Sequence[Observed]
    curves: Curves
    starts: int
    votes: int  # how many of the starts reached it
    derivatives: str
    notes: Sequence[str]
    warnings: Sequence[Diagnostic]
    dispersion: Estimate | None = None
    loss_error: float | None = None
