"""Work on a Dask cluster, whose workers share no disk with the client."""

from __future__ import annotations

import collections
import contextlib
import importlib.metadata
import logging
import pickle
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from ..grammar.errors import EpigenError, RunError, require

_CONNECT_SECONDS = 4
_NO_WORKER_SECONDS = 20  # for a cluster named by address; one passed as an object may be queueing its jobs
_SAME_RELEASE = "each worker needs the same version of epigen"
_LEAST_TASKS = 4  # under way, so that a cluster which grows with its work sees some
_Shared, _Item, _Result = TypeVar("_Shared"), TypeVar("_Item"), TypeVar("_Result")
_unpacked: dict[str, Any] = {}
_unpacking = threading.Lock()


def _release() -> str:
    return importlib.metadata.version("epigen-dsl")


def _work(function: Callable[[Any, Any], Any], release: str, token: str, shared: bytes, item: bytes) -> Any:
    """Each worker unpacks what is shared once, and so plans and compiles a model once."""
    with _unpacking:
        if token not in _unpacked:
            if release != _release():  # another release may lay out the params otherwise
                raise RunError(f"a worker has epigen {_release()}, and this is {release}", hint=_SAME_RELEASE)
            while len(_unpacked) > 3:
                del _unpacked[next(iter(_unpacked))]
            _unpacked[token] = pickle.loads(shared)
        unpacked = _unpacked[token]
    return function(unpacked, pickle.loads(item))


class Cluster:
    def __init__(self, client: Any, patience: float) -> None:
        self.client, self.patience = client, patience

    def threads(self) -> int:
        return sum(self.client.nthreads().values())

    def map(
        self, function: Callable[[_Shared, _Item], _Result], shared: _Shared, items: Iterable[_Item]
    ) -> Iterator[_Result]:
        """The results in order. Few are under way at a time, so that memory stays bounded."""
        release, token, waiting = _release(), uuid.uuid4().hex, collections.deque[Any]()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # A task, unlike scattered data, is redone if the worker that holds it dies.
            packed = self.client.submit(bytes, pickle.dumps(shared), key=f"epigen-model-{token}")
        try:
            for item in items:
                waiting.append(
                    self.client.submit(
                        _work, function, release, token, packed, pickle.dumps(item), pure=False
                    )
                )
                while len(waiting) > max(2 * self.threads(), _LEAST_TASKS):
                    yield self._result(waiting.popleft())
            while waiting:
                yield self._result(waiting.popleft())
        except EpigenError:
            raise
        except Exception as error:
            hint = f"{_SAME_RELEASE}, and enough memory"
            raise RunError(
                f"the cluster failed: {type(error).__name__}: {' '.join(str(error).split())[:300]}", hint=hint
            ) from None
        finally:
            with contextlib.suppress(Exception):
                for future in [*waiting, packed]:
                    future.release()

    def _result(self, future: Any) -> Any:
        staffed = time.monotonic()
        while True:
            with contextlib.suppress(TimeoutError):
                return future.result(timeout=1)
            if self.client.status != "running":
                raise RunError(
                    "the connection to the cluster was lost", hint="is its scheduler still running?"
                )
            if self.threads():
                staffed = time.monotonic()
            elif time.monotonic() - staffed > self.patience:
                raise RunError("the cluster has no workers", hint="start some with: dask worker ADDRESS")


@contextlib.contextmanager
def connected(cluster: Any, threads: int) -> Iterator[Cluster]:
    """`cluster` is an address, "local" for one of `threads` processes, or a Dask client or cluster."""
    distributed = require("distributed", "cluster", "a cluster")
    if isinstance(cluster, distributed.Client):
        yield Cluster(cluster, float("inf"))
        return
    hint = "give the address of a running Dask scheduler, such as tcp://HOST:8786, or 'local'"
    if not (cluster.strip() if isinstance(cluster, str) else hasattr(type(cluster), "scheduler_address")):
        raise RunError(f"{cluster!r} names no cluster", hint=hint)
    with contextlib.ExitStack() as stack:
        try:
            if cluster == "local":
                options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
                cluster = stack.enter_context(
                    distributed.LocalCluster(n_workers=threads, threads_per_worker=1, **options)
                )
            client = stack.enter_context(
                distributed.Client(cluster, timeout=_CONNECT_SECONDS, set_as_default=False)
            )
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise RunError(
                f"cannot reach the cluster {cluster}: {' '.join(str(error).split())[:200]}", hint=hint
            ) from None
        yield Cluster(client, _NO_WORKER_SECONDS if isinstance(cluster, str) else float("inf"))
