"""The record of a run: what each stage did, what to tell the user, and how much time is left."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from typing import Any

_GRACE = 0.7  # seconds past the limit in which a first answer may still be finished


@dataclass
class Stage:
    """A stage summed over every network it trained. The losses are those of the last one."""

    name: str
    steps: int = 0
    initial_loss: float = float("nan")
    loss: float = float("nan")
    seconds: float = 0.0


@dataclass
class Log:
    time_limit: float = float("inf")
    progress: Callable[[str], None] | None = None
    started: float = field(default_factory=time.perf_counter)
    stages: dict[str, Stage] = field(default_factory=dict)
    losses: list[tuple[str, float]] = field(default_factory=list)  # one for each step, in order
    has_answer: bool = False
    _told: float = 0.0

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.started

    @property
    def expired(self) -> bool:
        return self.elapsed > self.time_limit

    @property
    def deadline(self) -> float:
        """When work in hand is dropped."""
        return self.started + self.time_limit + _GRACE * (not self.has_answer)

    @property
    def summary(self) -> list[dict[str, Any]]:
        return [asdict(stage) for stage in self.stages.values()]

    def tell(self, text: str) -> None:
        self._told = self.elapsed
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
        stage.steps += count
        self.losses.append((stage.name, loss))
        if self.progress and self.elapsed > self._told + 1:
            self.tell(f"{stage.name}: step {stage.steps}, loss {loss:.1e}")
