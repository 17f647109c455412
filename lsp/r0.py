"""Gets R0 for the line above a model from another process, so that typing never waits for it."""

from __future__ import annotations

import asyncio
import json
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress

from ..dsl.ir.model import Model

_TIMEOUT = 60.0  # seconds for a model that is still as it was
_TIMEOUT_AFTER_EDIT = (
    5.0  # and for one that has been edited since, as starting afresh costs about that at worst
)
_POLL = 0.1


class R0Worker:
    def __init__(self) -> None:
        self._process: asyncio.subprocess.Process | None = None
        self._turn = asyncio.Lock()

    async def headline(self, model: Model, is_current: Callable[[], bool]) -> str | None:
        """Return the line that gives R0, or None if the model was edited before the answer came."""
        async with self._turn:
            if not is_current():
                return None
            answer = asyncio.ensure_future(self._ask(model))
            began = asyncio.get_running_loop().time()
            while not answer.done():
                await asyncio.wait([answer], timeout=_POLL)
                waited = asyncio.get_running_loop().time() - began
                if not answer.done() and waited > (_TIMEOUT if is_current() else _TIMEOUT_AFTER_EDIT):
                    answer.cancel()
                    self.stop()
                    return "R0 takes long here: run 'epigen r0'" if is_current() else None
            return answer.result()

    async def _ask(self, model: Model) -> str:
        try:
            process = self._process or await self._start()
            assert process.stdin and process.stdout
            process.stdin.write(pickle.dumps(model))
            await process.stdin.drain()
            return str(json.loads(await process.stdout.readline()))
        except (OSError, ValueError, RecursionError):
            self.stop()
            return "R0 could not be worked out: run 'epigen r0'"

    async def _start(self) -> asyncio.subprocess.Process:
        self._process = await asyncio.create_subprocess_exec(
            sys.executable,
            "-P",  # no module of the folder that is being edited may stand in for one of ours
            "-m",
            f"{__package__}.r0_worker",
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            env={**os.environ, "EPIGEN_BACKEND": "numpy", "OPENBLAS_NUM_THREADS": "1"},  # so nothing compiles
        )
        return self._process

    def stop(self) -> None:
        if self._process:
            with suppress(ProcessLookupError):
                self._process.kill()
        self._process = None
