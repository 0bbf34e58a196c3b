"""Progress reports from deep inside a fit, and a fit that is all or nothing."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_START: ContextVar[float | None] = ContextVar("start", default=None)


def report(step: str) -> None:
    """Say what the fit is about to do, if it is verbose."""
    if (start := _START.get()) is not None:
        print(f"[skreplica {time.monotonic() - start:6.1f} s] {step}", flush=True)


@contextmanager
def fitting(estimator: Any, is_verbose: bool | None = None) -> Iterator[None]:
    """Put `estimator` back as it was if its fit fails or is interrupted.

    Half of a new fit beside half of an old one would give wrong numbers silently.
    """
    before, start = dict(vars(estimator)), time.monotonic() if is_verbose else None
    token = _START.set(_START.get() if is_verbose is None else start)
    try:
        yield
    except BaseException:
        estimator.__dict__ = before
        raise
    finally:
        _START.reset(token)
