"""What every contestant hands to the harness."""

from collections.abc import Callable
from dataclasses import dataclass

from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Solver:
    # The timed call: from rtol = atol to finished NumPy results, with time on the last axis.
    run: Callable[[float], ArrayLike]
    # False where there is no tolerance to choose, and `run` ignores it.
    tunable: bool = True
    # What the tolerance is chosen on, where `run` does not return trajectories.
    probe: Callable[[float], ArrayLike] | None = None
    # Ends any processes that the solver keeps between calls.
    close: Callable[[], None] = lambda: None
