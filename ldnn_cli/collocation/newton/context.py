"""What the solves of one run share: a clock with the time limit, and a log of the training stages."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple


class Clock:
    """The time limit of a run, in seconds from the moment at which the clock was made."""

    def __init__(self, time_limit: float) -> None:
        self.time_limit, self._started = time_limit, time.perf_counter()
        self.has_answer = False  # The solver's loop sets this once it has something to return.

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    @property
    def expired(self) -> bool:
        """Whether no further step should be begun."""
        return self.elapsed > self.time_limit

    @property
    def deadline(self) -> float:
        """The value of `time.perf_counter()` at which even the work in hand is dropped.

        A first answer gets 0.7 s more, as a slightly late answer is of more use than none.
        """
        return self._started + self.time_limit + (0.0 if self.has_answer else 0.7)


@dataclass
class Stage:
    """A training stage, summed over every network that it trained. The losses are those of the last one."""

    name: str
    steps: int = 0
    initial_loss: float = float("nan")
    loss: float = float("nan")
    seconds: float = 0.0


@dataclass
class Log:
    """The record of the training stages. It also passes lines of progress on to the user."""

    progress: Callable[[str], None] | None = None
    stages: dict[str, Stage] = field(default_factory=dict)
    losses: list[tuple[str, float]] = field(default_factory=list)  # one for each step, in order
    _last_told: float = field(default_factory=lambda: time.perf_counter())

    @property
    def summary(self) -> list[dict[str, Any]]:
        return [asdict(stage) for stage in self.stages.values()]

    def tell(self, text: str) -> None:
        self._last_told = time.perf_counter()
        if self.progress:
            self.progress(text)

    @contextmanager
    def stage(self, name: str, initial_loss: float) -> Iterator[Stage]:
        stage, start = self.stages.setdefault(name, Stage(name)), time.perf_counter()
        stage.initial_loss = stage.loss = initial_loss
        try:
            yield stage
        finally:
            stage.seconds += time.perf_counter() - start

    def step(self, stage: Stage, loss: float, count: int = 1) -> None:
        """Record `count` steps of a stage, and tell the user of them at most once a second."""
        stage.steps += count
        self.losses.append((stage.name, loss))
        if self.progress and time.perf_counter() > self._last_told + 1:
            self.tell(f"{stage.name}: step {stage.steps}, loss {loss:.1e}")


class Context(NamedTuple):
    clock: Clock
    log: Log

    @classmethod
    def start(
        cls, time_limit: float = float("inf"), progress: Callable[[str], None] | None = None
    ) -> "Context":
        return cls(Clock(time_limit), Log(progress))
