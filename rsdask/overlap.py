"""Requests that wait together, since an object store is slow to answer each."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from itertools import chain, islice
from typing import TypeVar

from rsdask.usage import burst

Item = TypeVar("Item")
Result = TypeVar("Result")

# Large requests in flight together, each of which holds a chunk in memory; and small ones.
CONNECTIONS, SMALL_AT_ONCE = 8, 32


def overlapped(
    request: Callable[[Item], Result], items: Iterable[Item], at_once: int, is_local: bool
) -> Iterator[Result]:
    """A lazy `map`. Local files are taken one by one, but counted alike, so that a trace tells of an object store."""

    def call(at: int, item: Item) -> Result:
        if burst.get()[0] == 1:
            burst.set((at_once, at == 0))
        return request(item)

    calls: Iterator[Callable[[], Result]] = (
        partial(copy_context().run, call, *numbered) for numbered in enumerate(items)
    )
    first = [] if is_local or at_once == 1 else list(islice(calls, 2))
    calls = chain(first, calls)
    if len(first) < 2:
        yield from (one() for one in calls)
        return
    with ThreadPoolExecutor(at_once) as pool:
        waiting: deque[Future[Result]] = deque()
        for one in calls:
            waiting.append(pool.submit(one))
            if len(waiting) == at_once:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
