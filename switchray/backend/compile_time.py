"""When JAX traces or compiles, so that a time budget need not count it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from jax import monitoring

_EVENTS = "/jax/core/compile/"  # should JAX rename them, compiling merely counts as running


@contextmanager
def on_compilation(callback: Callable[[float, float], None]) -> Iterator[None]:
    """Call back with the start and end, in seconds, of each tracing or compiling. They nest."""

    def listener(event: str, start_time: float, end_time: float, **_: str | int) -> None:
        if event.startswith(_EVENTS):
            callback(start_time, end_time)

    monitoring.register_event_time_span_listener(listener)
    try:
        yield
    finally:
        monitoring.unregister_event_time_span_listener(listener)
