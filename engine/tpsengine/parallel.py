"""Compiled kernels, and running them on every core.

Kernels release the GIL and run from one pool of threads. Numba's own `parallel=True` compiles
several times slower, and its default threading layer aborts when two threads call it at once, as
a server's do. Work is cut into pieces that do not depend on the number of cores and is summed in
a fixed order, so the result does not depend on it either.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from threadpoolctl import threadpool_limits

from tpsengine.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def _compiled(function: Function, **options: object) -> Function:
    # No "nnan" or "ninf": the kernels compare with infinity.
    fast = {"reassoc", "contract", "arcp", "nsz"}
    compiled = numba.njit(nogil=True, fastmath=fast, error_model="numpy", **options)(function)
    compiled._cache = KernelCache(function)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile a function on first use and keep the machine code on disk."""
    return _compiled(function)


def uncounted(function: Function) -> Function:
    """A kernel that makes no array. Its calls count no references, over which threads contend."""
    return _compiled(function, _nrt=False)


def inlined(function: Function) -> Function:
    """A small `uncounted` kernel, for a hot loop."""
    return _compiled(function, _nrt=False, forceinline=True)


def thread_count() -> int:
    """The cores that this process may use, or NUMBA_NUM_THREADS."""
    return int(vars(numba.config)["NUMBA_NUM_THREADS"])


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    # One for each process, since threads do not survive a fork.
    return ThreadPoolExecutor(thread_count() - 1, thread_name_prefix="tpsengine")


def each(function: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """Map on every core, keeping order. It raises what the first item that fails does.

    The caller works too, and any idle thread of the pool joins it. So calls may nest, and a short
    one does not wait for a thread to wake.
    """
    work = list(items)
    if (helpers := min(thread_count(), len(work)) - 1) < 1:
        return list(map(function, work))
    found: list[Any] = [None] * len(work)
    waiting, errors = iter(range(len(work))), dict[int, BaseException]()

    def take_turns() -> None:
        for number in waiting:
            try:
                found[number] = function(work[number])
            except BaseException as error:
                errors[number] = error
                deque(waiting, 0)

    futures = [_pool(os.getpid()).submit(take_turns) for _ in range(helpers)]
    try:
        take_turns()
    finally:
        deque(waiting, 0)
        for future in futures:
            if not future.cancel():
                future.result()
    if errors:
        raise errors[min(errors)]
    return found


def pieces(count: int, size: int) -> list[slice]:
    """Cut `range(count)` into slices of at most `size`."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


class _FirstCompilation(event.Listener):  # type: ignore[misc]
    def __init__(self, notify: Callable[[], None]) -> None:
        self._waiting = [notify]

    def on_start(self, event: object) -> None:
        if self._waiting:
            self._waiting.pop()()

    def on_end(self, event: object) -> None:
        """Only the start is of interest."""


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Its threads change its rounding, so whatever is cached must be computed without them."""
    with threadpool_limits(1, "blas"):
        yield


@contextmanager
def computing(on_compile: Callable[[], None]) -> Iterator[None]:
    """Keep BLAS to one thread inside the pool, and say if a kernel has to be compiled."""
    listener = _FirstCompilation(on_compile)
    with one_blas_thread(), event.install_listener("numba:compile", listener):
        yield
