"""The saved model: an uncompressed npz archive of arrays and one JSON header. Nothing is pickled."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ldnn_cli.expression.numeric import Array
from ldnn_cli.files.errors import ProblemError, refuse
from ldnn_cli.files.writing import replacing
from ldnn_cli.network.piecewise import PiecewiseNetwork
from ldnn_cli.network.weights import ACTIVATIONS, Architecture, Weights
from ldnn_cli.version import VERSION

FORMAT = 3
_KIND = "ldnn solution"
_SAVE_AGAIN = "write it with ldnn solve FILE --save MODEL"


Record = Mapping[str, Any]
_MOST_UNPACKED, _SMALL = 100, 1e7  # times the file's size, and bytes more: ldnn never compresses


def _prefix(index: int) -> str:
    return f"solution{index}." if index else ""


def _array_names(architecture: Architecture) -> list[str]:
    """Return the names of a network's arrays, and then those of its layouts and its singular points."""
    layers = (
        f"{kind}.{index}" for index in range(len(architecture.hidden) + 1) for kind in ("weights", "biases")
    )
    return [
        *(f"pieces.{name}" for name in ("legendre.weight", "legendre.bias", *layers, "scale")),
        *(f"{kind}{index}" for kind in ("layout", "foci") for index in range(architecture.variables)),
    ]


def write_archive(
    path: Path, parts: Sequence[tuple[PiecewiseNetwork, Record]], attachments: Mapping[str, bytes]
) -> None:
    """The first part is the solution as a whole, and any others are the solutions that it lists."""
    first, *others = (
        {"architecture": asdict(network.weights.architecture), **record} for network, record in parts
    )
    header = {
        "kind": _KIND,
        "format": FORMAT,
        "written_by": VERSION,
        "attachments": list(attachments),
        **first,
    }
    header |= {"solutions": others} if others else {}
    blobs = {"header": json.dumps(header, allow_nan=False).encode()}
    blobs |= {f"attachment{index}": content for index, content in enumerate(attachments.values())}
    arrays: dict[str, Any] = {name: np.frombuffer(content, np.uint8) for name, content in blobs.items()}
    for index, (network, _) in enumerate(parts):
        values = [*network.weights.arrays(), *network.layouts, *network.singular_points]
        names = _array_names(network.weights.architecture)
        arrays |= {_prefix(index) + name: array for name, array in zip(names, values, strict=True)}
    with replacing(path) as file:
        np.savez(file, **arrays)


def damaged(path: Path, reason: object) -> ProblemError:
    return refuse(f"this saved solution is truncated or damaged ({reason})", _SAVE_AGAIN, str(path))


def read_archive(path: Path) -> tuple[list[tuple[PiecewiseNetwork, Record]], dict[str, bytes]]:
    foreign = refuse("this is not a saved ldnn solution", _SAVE_AGAIN, str(path))
    try:
        file = path.open("rb")
    except OSError as error:
        raise refuse(f"cannot read the file: {error.strerror}", "check the path", str(path)) from None
    try:
        with file:
            if file.read(4) != b"PK\x03\x04":
                raise foreign
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                if (
                    "header" not in archive
                    or sum(entry.file_size for entry in archive.zip.infolist())
                    > _MOST_UNPACKED * path.stat().st_size + _SMALL
                ):
                    raise foreign
                header = json.loads(archive["header"].tobytes())
                if header.get("kind") != _KIND:
                    raise foreign
                if header["format"] > FORMAT:
                    message = (
                        f"this has the newer format {header['format']}; this release reads up to {FORMAT}"
                    )
                    raise refuse(message, "upgrade ldnn", str(path))
                arrays = {name: archive[name] for name in archive.files}
        attachments = {
            name: arrays[f"attachment{i}"].tobytes() for i, name in enumerate(header["attachments"])
        }
        if header["format"] == 1:
            arrays |= _affine_singular_points(arrays)
        parts = []
        for index, record in enumerate([header, *header.get("solutions", [])]):
            members = {
                name.removeprefix(_prefix(index)): array
                for name, array in arrays.items()
                if name.startswith(_prefix(index))
            }
            network = _network(record["architecture"], members)
            finite = all(np.isfinite(array).all() for array in network.weights.arrays())
            if not finite and record["result"]["status"] != "failed":
                raise ValueError("some weights are not finite")
            parts.append((network, record))
        return parts, attachments
    except ProblemError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy's header parser each have their own
        raise damaged(path, str(error).split("\n")[0]) from None


def _affine_singular_points(arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Format 1 had no logarithmic pieces."""
    layouts = {name: layout for name, layout in arrays.items() if name.startswith("layout")}
    return {
        name.replace("layout", "foci"): np.full_like(layout[:2, 1:], np.nan)
        for name, layout in layouts.items()
    }


def _network(described: Mapping[str, Any], arrays: Mapping[str, Array]) -> PiecewiseNetwork:
    shape = Architecture(**{**described, "hidden": tuple(described["hidden"])})
    if shape.variables not in (1, 2) or shape.activation not in ACTIVATIONS:
        raise ValueError("the header describes no network")
    stored, count = [np.asarray(arrays[name], dtype=float) for name in _array_names(shape)], shape.variables
    weights, layouts, singular_points = stored[: -2 * count], stored[-2 * count : -count], stored[-count:]
    edges = [layout.shape[1] for layout in layouts]
    cells, sizes = math.prod(number - 1 for number in edges), shape.sizes[1:]
    layers = (
        size
        for inputs, outputs in pairwise(sizes)
        for size in ((cells, outputs, inputs), (cells, 1, outputs))
    )
    expected: list[tuple[int, ...]] = [
        *[(cells, count, shape.width)] * 2,
        *layers,
        (cells, 1, shape.unknowns),
    ]
    expected += [*((4, number) for number in edges), *((2, number - 1) for number in edges)]
    if [array.shape for array in stored] != expected:
        raise ValueError("the weights do not match the header")
    return PiecewiseNetwork(Weights.from_arrays(shape, weights), layouts, singular_points)
