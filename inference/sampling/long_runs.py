"""Runs a sampler to its end, with progress, checkpoints and a limit on its time."""

from __future__ import annotations

import datetime
import math
import os
import re
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...grammar.errors import Diagnostic, ModelError
from ..density.problem import InferenceProblem
from .checkpoints import Checkpoint, identity_of
from .stepping import Sampler, State

Progress = Callable[[int, int, str], None]  # takes what is done, the total, and what is being done
SAVE_SECONDS = 60.0
_SECONDS_IN = {"s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_DURATION = r"(\d+\.?\d*|\.\d+)\s*(sec|s|min|m|h|d)\s*"


def seconds_of(limit: object) -> float:
    """Return a time limit in seconds, from a number of them, a timedelta, or text such as "1h30m"."""
    seconds = math.nan
    if isinstance(limit, datetime.timedelta):
        seconds = limit.total_seconds()
    elif re.fullmatch(f"({_DURATION})+", text := str(limit).strip().lower()):
        seconds = sum(float(count) * _SECONDS_IN[unit] for count, unit in re.findall(_DURATION, text))
    elif re.fullmatch(r"(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", text):
        seconds = float(text)
    if not seconds > 0:
        message = f"a time limit is a length of time above 0, such as 90s, 10m or 1h30m, not {limit!r:.60}"
        raise ModelError(message, code="bad-value")
    return seconds


class LongRun:
    """One inference, from the moment that it was asked for."""

    def __init__(
        self, problem: InferenceProblem, method: str, classes: Iterable[type], progress: Progress | None
    ) -> None:
        """Read the checkpoint, if there is one. The sampler's states are made of these `classes`."""
        options = problem.options
        self.progress = progress
        self.deadline = math.inf
        if options.time_limit is not None:
            self.deadline = time.monotonic() + seconds_of(options.time_limit)
        self.out_of_time = False
        self.checkpoint = None
        self._saved_state: Any = None
        if options.checkpoint is not None:
            if not isinstance(options.checkpoint, str | os.PathLike):
                message = f"checkpoint must be the name of a file, not {options.checkpoint!r:.60}"
                raise ModelError(message, code="bad-value")
            self.checkpoint = Checkpoint(Path(options.checkpoint))
            if options.seed is None and self.checkpoint.header:
                problem = replace(problem, seed=self.checkpoint.seed)
            self._identity = identity_of(problem, method)
            self._saved_state = self.checkpoint.saved_state(self._identity, classes)
        self.problem = problem

    def show(self, share: float, doing: str) -> None:
        if self.progress:
            self.progress(min(int(100 * share), 99), 100, doing)

    def _save(self, state: object) -> None:
        if self.checkpoint:
            self.checkpoint.save(self._identity, state)
        self._next_save = time.monotonic() + SAVE_SECONDS

    def last_state(self, sampler: Sampler[State]) -> State:
        """Step from the checkpoint or from the first state, until the sampler finishes or time runs out."""
        state: State = self._saved_state or sampler.init()
        self._saved_state = None
        self._save(state)
        try:
            while not (sampler.finished(state) or self.out_of_time):
                state = sampler.step(state)
                self.show(*sampler.status(state))
                self.out_of_time = time.monotonic() > self.deadline and not sampler.finished(state)
                if time.monotonic() > self._next_save:
                    self._save(state)
        except KeyboardInterrupt:
            self._save(state)
            raise
        self._save(state)
        return sampler.stop(state) if self.out_of_time else state

    def explained(self, problems: list[Diagnostic]) -> tuple[list[Diagnostic], list[str]]:
        """Return the problems and the notes for a posterior, which say so if time ran out."""
        if not self.out_of_time:
            return list(problems), []
        hint = "it was stopped by the time limit: "
        hint += "the same command goes on from the checkpoint" if self.checkpoint else "allow it more time"
        problems = [replace(one, hint=hint) if one.code == "convergence" else one for one in problems]
        return problems, ["The time limit stopped the sampler."]
