"""Functions that no formula defines: a Python callable, or a table in two arguments.

In a tree such a function is a `Call` like any other, whose name is a `Routine`. So all that holds for any
call holds for it too. What differs is that it has no enclosure, and that its derivatives come from the
routine itself.
"""

from typing import Any, NamedTuple, Protocol


class Computed(Protocol):
    """An elementwise real function of arrays."""

    @property
    def is_tabulated(self) -> bool:
        """Whether it is a spline, whose knots and derivatives are known exactly."""

    @property
    def is_singular(self) -> bool:
        """Whether it is infinite where its one argument is zero, or where its two arguments are equal."""

    def __call__(self, *args: Any) -> Any: ...

    def partial(self, index: int) -> "Computed":
        """Return its derivative in one argument."""


class Routine(str):
    """The name of such a function, which carries the function itself.

    It equals only itself, so that a routine called exp is not taken for the exponential.
    """

    function: Computed
    _partials: dict[int, "Routine"]

    def __new__(cls, name: str, function: Computed) -> "Routine":
        routine = super().__new__(cls, name)
        routine.function, routine._partials = function, {}
        return routine

    def __reduce__(self) -> tuple[type["Routine"], tuple[str, Computed]]:
        return Routine, (self.text, self.function)

    __eq__, __ne__, __hash__ = object.__eq__, object.__ne__, object.__hash__

    @property
    def text(self) -> str:
        return "".join(self)

    def partial(self, index: int) -> "Routine":
        if index not in self._partials:
            self._partials[index] = Routine(self.text, self.function.partial(index))
        return self._partials[index]

    def argument_name(self, index: int) -> str:
        """Return the name under which a table's samples along one argument count as a sampled function."""
        return f"argument {index + 1} of {self.text}"


class External(NamedTuple):
    """A user's name for one routine, or for two that are the real and the imaginary part."""

    name: str
    parts: tuple[Routine, ...]
    arity: int | None  # None if a callable does not tell
