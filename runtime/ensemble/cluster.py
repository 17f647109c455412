"""Work on a Dask cluster, whose workers share no disk with the client."""

from __future__ import annotations

import asyncio
import collections
import contextlib
import importlib.metadata
import logging
import os
import pickle
import signal
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from multiprocessing import resource_tracker
from typing import Any, TypeVar

from ...grammar.errors import EpigenError, RunError, optional

_CONNECT_SECONDS = 4
_NO_WORKER_SECONDS = 20  # for a cluster named by address; one passed as an object may be queueing its jobs
_LEAST_TASKS = 4  # under way, so that a cluster which grows with its work sees some
_SAME_RELEASE = "each worker needs the same version of epigen"
_ADDRESS = "give the address of a running Dask scheduler, such as tcp://HOST:8786, or 'local'"
_Result = TypeVar("_Result")
_unpacked: dict[str, Any] = {}
_unpacking = threading.Lock()


def _dask() -> Any:
    with optional("cluster", "a cluster"):
        import distributed
    return distributed


def _release() -> str:
    return importlib.metadata.version("epigen-dsl")


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split())[:300].rstrip(".")


def _broadcast(packed: bytes) -> Any:
    """Return a plugin that carries the shared data. Dask hands it to each worker, also to a late one.

    Scattered data would be lost with its worker, and would draw every task to the worker that holds it.
    """

    class Broadcast(_dask().WorkerPlugin):  # type: ignore[misc]
        shared = packed

    return Broadcast()


def _work(function: Callable[..., Any], release: str, token: str, item: bytes) -> Any:
    """Run one task on a worker, which unpacks the shared data once, and so compiles a model once."""
    worker = _dask().get_worker()
    with _unpacking:
        if token not in _unpacked:
            if release != _release():  # another release may lay out the params otherwise
                raise RunError(f"a worker has epigen {_release()}, and this is {release}", hint=_SAME_RELEASE)
            while len(_unpacked) > 3:
                del _unpacked[next(iter(_unpacked))]
            _unpacked[token] = pickle.loads(worker.plugins[token].shared)
        unpacked = _unpacked[token]
    task = worker.state.tasks.get(worker.get_current_task())

    def stop_if_unwanted(_: int) -> None:
        """Dask cannot stop a task that has begun."""
        if (task and task.state == "cancelled") or worker.status.name.startswith("clos"):
            raise _dask().Reschedule

    return function(unpacked, pickle.loads(item), progress=stop_if_unwanted)


class Cluster:
    """A connection to a Dask scheduler. `patience` is how many seconds it may be without workers."""

    def __init__(self, client: Any, patience: float) -> None:
        self.client = client
        self.patience = patience

    def threads(self) -> int:
        return sum(self.client.nthreads().values())

    def map(
        self, function: Callable[..., _Result], shared: object, items: Iterable[object]
    ) -> Iterator[_Result]:
        """Yield `function(shared, item, progress=)` in order, with few tasks under way to bound memory."""
        release = _release()
        token = f"epigen-{uuid.uuid4().hex}"
        waiting = collections.deque[Any]()
        broadcast = _broadcast(pickle.dumps(shared))
        try:
            self.client.register_plugin(broadcast, name=token)
            for item in items:
                waiting.append(self._submit(_work, function, release, token, pickle.dumps(item)))
                while len(waiting) > max(2 * self.threads(), _LEAST_TASKS):
                    yield self._first_result(waiting)
            while waiting:
                yield self._first_result(waiting)
        except EpigenError:
            raise
        except Exception as error:
            if isinstance(error, CancelledError) or self.client.status != "running":
                hint = "is its scheduler still running?"
                raise RunError("the connection to the cluster was lost", hint=hint) from None
            message = f"the cluster failed: {type(error).__name__}: {_one_line(error)}"
            raise RunError(message, hint=f"{_SAME_RELEASE}, and enough memory") from None
        finally:
            with contextlib.suppress(Exception):
                for future in waiting:
                    future.release()
                if self.client.status == "running":
                    self.client.unregister_worker_plugin(token)

    def _submit(self, *call: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(*call, key=f"epigen-{uuid.uuid4().hex}")

    def _first_result(self, waiting: collections.deque[Any]) -> Any:
        """Wait for the oldest task, and fail if the scheduler or all the workers have gone."""
        staffed = time.monotonic()
        while True:
            try:
                result = waiting[0].result(timeout=1)
            except TimeoutError:
                if waiting[0].status == "error":  # the task's own failure, and not the end of our wait
                    raise waiting[0].exception() from None
            else:
                waiting.popleft().release()
                return result
            if self.client.status != "running":
                raise CancelledError
            if self.threads():
                staffed = time.monotonic()
            elif time.monotonic() - staffed > self.patience:
                raise RunError("the cluster has no workers", hint="start some with: dask worker ADDRESS")


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Silence Dask's client, which logs a traceback for what is reported here as an error."""
    logger = logging.getLogger("distributed.client")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


def _check_scheduler_answers(address: str) -> None:
    """Connect once with a time limit, as Dask's client waits for ever on an open and silent port."""

    async def greet() -> None:
        security = _dask().Security().get_connection_args("client")
        greeting = _dask().comm.connect(address, _CONNECT_SECONDS, **security)
        await (await asyncio.wait_for(greeting, _CONNECT_SECONDS)).close()

    with ThreadPoolExecutor(1) as pool:  # a notebook's own thread already has an event loop
        pool.submit(asyncio.run, greet()).result()


@contextlib.contextmanager
def _interrupts_held() -> Iterator[None]:
    """Hold back Ctrl-C until the end, so that it never reaches the processes that start meanwhile.

    A terminal sends it to the workers too, and each would print a traceback.
    """
    resource_tracker.ensure_running()  # which would lift the mask on starting
    held: list[int] = []
    handler = threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGINT)
    if callable(handler):
        signal.signal(signal.SIGINT, lambda number, _: held.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        if callable(handler):
            signal.signal(signal.SIGINT, handler)
        if held:
            signal.raise_signal(signal.SIGINT)


@contextlib.contextmanager
def _environment_kept() -> Iterator[None]:
    """Undo the variables, such as OMP_NUM_THREADS=1, that Dask sets in this process for its workers."""
    _dask()  # which adds its settings to Dask's
    import dask

    settings = dask.config.get("distributed.nanny.pre-spawn-environ")
    before = {name: os.environ.get(name) for name in [*settings, "PYTHONHASHSEED", "__DASK_PARENT_PID"]}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def _local(workers: int) -> Any:
    """Start a Dask cluster on this machine, with one thread in each of so many processes."""
    try:
        return _dask().LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=None,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",  # any free port, as Dask listens even with no dashboard
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )
    except (OSError, RuntimeError) as error:
        hint = 'in a script, start it under: if __name__ == "__main__":'
        raise RunError(f"cannot start a local cluster: {_one_line(error)}", hint=hint) from None


@contextlib.contextmanager
def connected(cluster: Any, threads: int) -> Iterator[Cluster]:
    """Connect to an address, a Dask client or cluster, or with "local" to `threads` new processes."""
    if isinstance(cluster, _dask().Client):
        if cluster.status != "running":
            raise RunError("this Dask client is not running", hint="make a new one")
        yield Cluster(cluster, float("inf"))
        return
    if not (cluster.strip() if isinstance(cluster, str) else hasattr(type(cluster), "scheduler_address")):
        raise RunError(f"{cluster!r} names no cluster", hint=_ADDRESS)
    with _quiet(), contextlib.ExitStack() as stack:
        if cluster == "local":
            stack.enter_context(_environment_kept())
            with _interrupts_held() if os.name == "posix" else contextlib.nullcontext():
                cluster = stack.enter_context(_local(threads))
        try:
            if isinstance(cluster, str):
                _check_scheduler_answers(cluster)
            client = stack.enter_context(
                _dask().Client(cluster, timeout=_CONNECT_SECONDS, set_as_default=False)
            )
        except Exception as error:  # Dask has no one kind for a bad address or a stranger's reply
            why = _one_line(error) or f"no scheduler answered in {_CONNECT_SECONDS} s"
            raise RunError(f"cannot reach the cluster {cluster}: {why}", hint=_ADDRESS) from None
        yield Cluster(client, _NO_WORKER_SECONDS if isinstance(cluster, str) else float("inf"))
