"""No fault of ours ends a fit. Every hook, on the Trainer or on an optimizer, runs in here."""

import re
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.engine.signals import Signals
from hybrid_opt.errors import PeerStoppedError, UsageError, origin_of
from hybrid_opt.runtime.replay import raised_by_user, raised_in_replay

T = TypeVar("T")


class Containment:
    """A fault in a `feature` turns that off. Any other leads to `give_up`, after which the user's optimizer is alone.

    A wrong argument, an error in `loss_fn`, a warning that is filtered as an error, and Ctrl-C propagate.
    """

    def __init__(self, ranks: Ranks, give_up: Callable[[str], None]) -> None:
        self.signals, self.has_given_up = Signals(), False
        self.fault: Exception | None = None
        self.ranks, self._give_up = ranks, give_up
        self._off, self._warned = set[str](), set[str]()

    def between_steps(self, exchanges: bool, action: Callable[..., T], *arguments: Any) -> T | None:
        """Ranks can only give up together: in an action that `exchanges` numbers on all of them."""
        if self.has_given_up:
            return None
        if self.ranks.count > 1 and not exchanges:
            return self.in_step(action, *arguments)
        self.signals.holds += 1
        try:
            if self.fault:
                raise self.fault
            result = action(*arguments)
            self.ranks.agree()
            return result
        except Exception as error:
            if propagates(error):
                raise
            self.ranks.stop()
            self.has_given_up = True
            self._give_up(described(error))
            return None
        finally:
            self.signals.release()

    def in_step(self, action: Callable[..., T], *arguments: Any) -> T | None:
        """The weights cannot go back in the middle of a step, so its `fault` is kept until after it."""
        if self.has_given_up:
            return None
        self.signals.holds += 1
        try:
            return action(*arguments)
        except Exception as error:
            if propagates(error):
                raise
            self.fault = self.fault or error
            return None
        finally:
            self.signals.release()

    def feature(self, name: str, action: Callable[..., T], *arguments: Any) -> T | None:
        """Training does not depend on it. `name` is what the fit would go on without."""
        if name in self._off:
            return None
        try:
            return action(*arguments)
        except Exception as error:
            if isinstance(error, UsageError | Warning | PeerStoppedError):
                raise
            self._off.add(name)
            hint = " If training_step cannot be replayed, pass loss_fn." * raised_in_replay(error)
            self.warn(f"Training goes on without {name}, after {described(error)}.{hint}", error)
            return None

    def warn(self, reason: str, error: Exception | None = None) -> None:
        """Once for each `error`, or else for each reason, whatever its figures."""
        if (topic := _topic(error or reason)) not in self._warned:
            self._warned.add(topic)
            warnings.warn(f"HybridOptimization: {reason}", RuntimeWarning, stacklevel=2)

    def count_as_told(self, error: Exception | None) -> None:
        self._warned.add(_topic(error))


def _topic(cause: object) -> str:
    return re.sub(r"\d[\d.,]*", "", repr(cause))


def propagates(error: Exception) -> bool:
    return isinstance(error, UsageError | Warning) or raised_by_user(error)


def described(error: Exception) -> str:
    return f"{error!r} in {origin_of(error)}"
