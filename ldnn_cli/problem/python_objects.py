"""Turn a Python mapping into the document of a problem.

Numbers become text that keeps every digit. Arrays of samples or observations become attached CSV tables, so
that they are read, saved and sent as those of a file are. A callable is kept beside the document, which only
notes its name: it can be neither saved nor enclosed in intervals.
"""

import datetime
import inspect
import numbers
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from ldnn_cli.expression.routines import External, Routine
from ldnn_cli.expression.tree import Call, Expr, walk
from ldnn_cli.files.errors import refuse
from ldnn_cli.files.yaml_document import Document, KeyPath
from ldnn_cli.problem.formulas import function_name

if TYPE_CHECKING:
    from ldnn_cli.expression.numeric import Array


def is_tensor(value: object) -> bool:
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def _is_symbolic(value: object) -> bool:
    return type(value).__module__.partition(".")[0] == "sympy"


def as_text(value: Any, place: str) -> str:
    """Return a number or the like as a file would hold it, and refuse any other object by its type."""
    if is_tensor(value) and value.requires_grad:
        raise refuse(
            "this tensor's gradient would be lost", "pass it to solve, as parameters={name: tensor}", place
        )
    if (
        getattr(value, "shape", None) == ()
        and not isinstance(value, numbers.Number | str)
        and hasattr(value, "item")
    ):
        value = value.item()
    if isinstance(value, numbers.Complex) and not isinstance(value, numbers.Real):
        return f"complex({float(value.real)!r}, {float(value.imag)!r})"  # 1+2j is a product if there is a j.
    printed_plainly = isinstance(value, str | numbers.Number | os.PathLike | datetime.date)
    if printed_plainly or _is_symbolic(value) or type(value).__name__ == "device":
        return str(value)
    fix = (
        "give it a name under 'functions', and use that name in a formula here"
        if callable(value)
        else "give a number or a formula as text; arrays go under 'functions' and 'data'"
    )
    raise refuse(f"an object of type {type(value).__name__} cannot stand here", fix, place)


@dataclass
class Converted:
    """A document, with the tables and the callables that were taken out of it."""

    document: Document
    tables: dict[str, bytes]
    callables: dict[str, External]


def from_python(mapping: Mapping[str, Any], file: str = "") -> Converted:
    """Return the document that a mapping with the keys of a problem file stands for."""
    found = Converted(Document(file), {}, {})

    def place(path: KeyPath) -> str:
        return found.document.place(path).file

    def attach(path: KeyPath, columns: Mapping[str, Any]) -> str:
        name = f"the arrays of {path[-1]}, as a table below a header"
        found.tables[name] = _as_csv(columns, place(path))
        return name

    def function(key: str, entry: Any, path: KeyPath) -> tuple[str, Any]:
        options = dict(entry) if isinstance(entry, Mapping) else {"table": entry}
        if callable(entry) and not _is_symbolic(entry):
            external = found.callables[function_name(key)] = _external(function_name(key), entry, place(path))
            return key, {"python": str(external.arity or ""), "complex": str(len(external.parts) > 1)}
        if not isinstance(table := options.pop("table", None), tuple | list):
            if getattr(entry, "ndim", 0):
                fix = "give the pair (points, values), or (xs, ss, table) for two arguments"
                raise refuse("an array alone does not say where it was sampled", fix, place(path))
            return key, convert(entry, path)
        columns = _columns_of(table, place(path))
        key = f"{function_name(key)}(first, second)" if len(columns) > 2 else key
        return key, {"file": attach(path, columns), **convert(options, path)}

    def convert(value: Any, path: KeyPath) -> Any:
        found.document.count(path)
        top = str(path[0]).lower() if len(path) == 1 else None
        if top == "functions" and isinstance(value, Mapping):
            return dict(function(str(key), entry, (*path, str(key))) for key, entry in value.items())
        if top == "data" and hasattr(value, "keys") and not any(str(key).lower() == "file" for key in value):
            return attach(path, {str(key): value[key] for key in value})
        if top == "data" and (isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0):
            raise refuse(
                "these arrays have no names", 'pass a dict, such as {"x": xs, "y": seen}', place(path)
            )
        if isinstance(value, Mapping):
            return {str(key): convert(item, (*path, str(key))) for key, item in value.items()}
        if isinstance(value, list | tuple) or (getattr(value, "ndim", 0) > 0 and path[0] != "parameters"):
            return [convert(item, (*path, index)) for index, item in enumerate(value)]
        return None if value is None else as_text(value, place(path))

    found.document.data = convert(mapping, ())
    return found


# ------------------------------------------------------------------------------------------------------------
# Arrays.


def real_array(values: Any, place: str) -> "Array":
    """Return anything like an array as one of floats, with NaN for what is masked."""
    import numpy as np

    if is_tensor(values) and values.requires_grad:
        raise refuse("there are no gradients in an array", "pass tensor.detach()", place)
    try:
        array = np.asarray(values.numpy(force=True) if is_tensor(values) else values)
        if not np.iscomplexobj(array):
            return np.asarray(
                np.ma.filled(np.ma.asarray(values if np.ma.is_masked(values) else array, float), np.nan)
            )
    except (TypeError, ValueError):
        raise refuse(
            f"this {type(values).__name__} is not an array of numbers",
            "give numbers, with NaN for a missing one",
            place,
        ) from None
    raise refuse(
        "these values are complex",
        "give the real and the imaginary part each a name, as in 'Re y' and 'Im y' for data",
        place,
    )


def _columns_of(table: Sequence[Any], place: str) -> dict[str, "Array"]:
    """Return (points, values), or (xs, ss, table) with table[i, j] at (xs[i], ss[j]), as named columns."""
    import numpy as np

    *axes, values = [real_array(part, place) for part in table] or [np.zeros(0)]
    if (
        len(axes) not in (1, 2)
        or any(axis.ndim != 1 for axis in axes)
        or values.shape != tuple(map(len, axes))
    ):
        shapes = ", ".join(str(part.shape) for part in (*axes, values))
        fix = "give (points, values) of one length, or (xs, ss, table) with a row for each of xs"
        raise refuse(f"arrays of the shapes {shapes} are not a table", fix, place)
    columns = (*np.meshgrid(*axes, indexing="ij"), values)
    names = ("first", "second", "value") if len(axes) > 1 else ("argument", "value")
    return {name: column.ravel() for name, column in zip(names, columns, strict=True)}


def _as_csv(columns: Mapping[str, Any], place: str) -> bytes:
    """Return columns as a table with every digit. A single number, such as one sigma, fills its column."""
    import numpy as np

    arrays = [real_array(column, f"{place}.{name}") for name, column in columns.items()]
    if len({array.shape for array in arrays if array.ndim}) != 1 or any(array.ndim > 1 for array in arrays):
        shapes = ", ".join(f"{name} {array.shape}" for name, array in zip(columns, arrays, strict=True))
        raise refuse(
            f"these are not columns of one length: {shapes or 'none'}", "give each as a flat array", place
        )
    rows = np.column_stack(np.broadcast_arrays(*arrays)).tolist()
    header = ",".join('"' + name.replace('"', '""') + '"' for name in columns)
    return "\n".join([header, *(",".join(map(repr, row)) for row in rows), ""]).encode()


# ------------------------------------------------------------------------------------------------------------
# Callables.


@dataclass(frozen=True, eq=False)
class PythonFunction:
    """The real or the imaginary `part` of a user's callable, or a difference quotient of it.

    A callable of None is one that a saved model has left behind, and has the value NaN.
    """

    name: str
    function: Callable[..., Any] | None
    part: str = ""  # "real" or "imag" for a complex one
    is_singular: bool = False
    differences: tuple[int, ...] = ()  # the arguments in which it is differenced
    is_tabulated = False

    def partial(self, index: int) -> "PythonFunction":
        return replace(self, differences=(*self.differences, index))

    def __call__(self, *args: Any) -> "Array":
        import numpy as np

        arrays = np.broadcast_arrays(*(np.asarray(arg, float) for arg in args))
        if self.function is None or not arrays[0].size:
            return np.full(arrays[0].shape, np.nan)
        flat = [array.flatten() for array in arrays]
        if (
            self.is_singular and len(flat) > 1
        ):  # Points nearer to each other than a float can tell stay apart.
            flat[1] = np.where(flat[0] == flat[1], np.nextafter(flat[1], -np.inf), flat[1])
        return (self._quotient(flat) if self.differences else self._values(flat)).reshape(arrays[0].shape)

    def _quotient(self, args: list["Array"]) -> "Array":
        """Return a central difference, or a one-sided one at the edge of the function's domain.

        It only steers Newton's method and the search for features, so its ten digits are plenty.
        """
        import numpy as np

        index, lower = self.differences[-1], replace(self, differences=self.differences[:-1])
        size = np.abs(args[index])
        step = 1e-5 * np.maximum(size, 1e-3 * (np.median(size[np.isfinite(size)]) or 1.0))
        before, here, after = (
            lower(*args[:index], args[index] + k * step, *args[index + 1 :]) for k in (-1, 0, 1)
        )
        central = (after - before) / 2
        return np.asarray(
            np.select([np.isnan(before), np.isnan(after)], [after - here, here - before], central) / step
        )

    def _values(self, args: list["Array"]) -> "Array":
        import numpy as np

        assert self.function is not None
        try:
            with np.errstate(all="ignore"):
                found = self.function(*args)
            values = np.broadcast_to(found.numpy(force=True) if is_tensor(found) else found, args[0].shape)
            if values.dtype.kind not in "biufc":
                raise TypeError(f"it returned {type(found).__name__}")
        except Exception as error:
            ranges = ", ".join(f"[{np.fmin.reduce(arg):.6g}, {np.fmax.reduce(arg):.6g}]" for arg in args)
            fix = "let it take flat NumPy arrays and return one as long, with NaN where it has no value"
            raise refuse(
                f"{self.name} failed for arguments in {ranges}: {error!r}", fix, "functions"
            ) from error
        if not self.part and np.iscomplexobj(values) and values.imag.any():
            fix = "let it always return a complex array, with astype(complex)"
            raise refuse(f"{self.name} returned real values at first, and now complex ones", fix, "functions")
        return np.array(getattr(values, self.part or "real"), float)


def _arity(function: Callable[..., Any]) -> int | None:
    """Return the number of arguments that a callable needs, or None if it does not tell."""
    if hasattr(function, "nin"):  # a NumPy ufunc
        return int(function.nin)
    try:
        parameters = inspect.signature(getattr(function, "pyfunc", function)).parameters.values()
    except (TypeError, ValueError):
        return None
    if any(each.kind == each.VAR_POSITIONAL for each in parameters):
        return None
    return (
        sum(each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD for each in parameters)
        or None
    )


def _external(name: str, function: Callable[..., Any], place: str) -> External:
    """Try a callable on a few numbers, to see whether it takes arrays, is complex, or is singular.

    The numbers may lie outside its domain. If it fails on them even one at a time, it is taken as real and
    regular.
    """
    import numpy as np

    def tried(*args: Any) -> "Array | None":
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return np.asarray(function(*args))
        except Exception:
            return None

    arity, points = _arity(function), np.array([[0.3, 0.45], [0.2, 0.35], [0.1, 0.25], [0.15, 0.4]])
    count = arity or next((k for k in (1, 2, 3) if tried(*points[:k]) is not None), 1)
    values = tried(*np.resize(points, (count, 2)))
    if values is None and tried(*np.resize(points[:, 0], count).tolist()) is not None:
        raise refuse(
            f"{name} takes numbers but not arrays",
            "use NumPy's functions in it, or wrap it in numpy.vectorize",
            place,
        )
    at_zero = tried(*[np.zeros(2)] if count == 1 else [points[0]] * count) if count < 3 else None
    is_singular = at_zero is not None and at_zero.dtype.kind in "fc" and not np.isfinite(at_zero).all()
    # Floats near s = x are 1e-16 apart, and that gap would lose 1e-8 of the integral of 1/sqrt(x - s). Over
    # six decades a logarithm doubles, and a power that loses more than 1e-13 grows tenfold.
    near = tried(np.full(2, 0.3), 0.3 - np.array([1e-6, 1e-12])) if is_singular and count == 2 else None
    if near is not None and abs(near[1]) > 10 * abs(near[0]):
        fix = f"write the singular factor in the equation, as in {name}(x, s)/sqrt(x - s)"
        raise refuse(f"{name} is unbounded like a power at s = x, where floats cannot follow it", fix, place)
    return external_for(name, function, arity, values is not None and np.iscomplexobj(values), is_singular)


def external_for(
    name: str,
    function: Callable[..., Any] | None,
    arity: int | None,
    is_complex: bool,
    is_singular: bool = False,
) -> External:
    parts = ("real", "imag") if is_complex else ("",)
    return External(
        name, tuple(Routine(name, PythonFunction(name, function, part, is_singular)) for part in parts), arity
    )


def check_callables_are_there(trees: Iterable[Expr], place: str) -> None:
    """Refuse formulas that call a function which a saved model has left behind."""
    for name in (node.name for tree in trees for node in walk(tree) if isinstance(node, Call)):
        if (
            isinstance(name, Routine)
            and isinstance(name.function, PythonFunction)
            and not name.function.function
        ):
            fix = "solve the problem again in Python with that callable, or give the function as a table"
            raise refuse(f"{name.text} was a Python callable, which a saved model does not keep", fix, place)
