"""A signal's handler may save a checkpoint, so it waits while the weights or the Trainer are not the real ones."""

import signal
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

# Those that ask a job to save or to stop. Timers and Ctrl-C are there to interrupt, so they do not wait.
_NAMES = ("SIGUSR1", "SIGUSR2", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGXCPU", "SIGINT")
_NUMBERS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]


class Signals:
    """Blocking them would not do: any other thread could take the signal, and Python would run the handler at once."""

    def __init__(self) -> None:
        self.holds = 0
        self._waiting: list[Callable[[], Any]] = []

    def intercept(self) -> None:
        """Stand in front of the handlers that are installed now."""
        for number, handler in _handlers():
            if not self._is_own(handler):
                signal.signal(number, partial(self._receive, handler))

    def withdraw(self) -> None:
        for number, handler in _handlers():
            if self._is_own(handler):
                signal.signal(number, handler.args[0])

    def release(self) -> None:
        """End one of the `holds`."""
        self.holds -= 1
        while self._waiting and not self.holds:
            self._waiting.pop(0)()

    def _is_own(self, handler: Any) -> bool:
        return isinstance(handler, partial) and handler.func == self._receive

    def _receive(self, handler: Callable[..., Any], *arguments: Any) -> None:
        if self.holds:
            self._waiting.append(partial(handler, *arguments))
        else:
            handler(*arguments)


def _handlers() -> list[tuple[int, Any]]:
    in_main = threading.current_thread() is threading.main_thread()
    found = [(number, signal.getsignal(number)) for number in _NUMBERS * in_main]
    return [(number, one) for number, one in found if callable(one) and one is not signal.default_int_handler]
