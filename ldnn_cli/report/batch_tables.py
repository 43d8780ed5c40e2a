"""A batch as a summary table, a tidy table of values, JSON and JUnit XML."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from ldnn_cli.files.errors import printable, without_excerpts
from ldnn_cli.report.solution_tables import SMALL
from ldnn_cli.report.table import Table, number
from ldnn_cli.solver.result import Result, output_columns


@dataclass(frozen=True)
class Entry:
    """One run of a batch."""

    file: str
    sweep: Mapping[str, float]
    result: Result

    @property
    def label(self) -> str:
        return " ".join([self.file, *(f"{name}={value:.10g}" for name, value in self.sweep.items())])

    @property
    def complaint(self) -> str:
        """The reason why the run does not pass, or "" if it does."""
        result = self.result
        if result.status != "converged":
            return "" if result.succeeded else result.message or result.status
        if result.errors and result.relative_error is None:
            return "'exact' cannot be evaluated on the domain."
        if result.relative_error is not None and not result.relative_error <= (result.tolerance or 0):
            return f"It converged, but differs from 'exact' by {result.relative_error:.1e} of its size."
        return ""

    @property
    def skipped(self) -> bool:
        return self.result.status == "skipped"

    @property
    def summary(self) -> str:
        """The complaint on one line, without the excerpts and their carets."""
        return without_excerpts(self.complaint)

    def to_json(self) -> dict[str, Any]:
        return {
            **self.result.to_json(),
            "file": self.file,
            "sweep": dict(self.sweep),
            "passed": not self.complaint,
        }


def exit_status(entries: Sequence[Entry]) -> int:
    """Return 2 if any input was invalid, otherwise 1 if any run does not pass, and otherwise 0."""
    if any(entry.result.status == "invalid" for entry in entries):
        return 2
    return int(any(entry.complaint for entry in entries))


def summary_table(entries: Sequence[Entry]) -> Table:
    rows = [
        [
            entry.label + f" ({entry.result.name})" * (entry.result.name != Path(entry.file).stem),
            "skip" if entry.skipped else "FAIL" if entry.complaint else "pass",
            entry.result.status,
            *(number(figure, SMALL) for figure in (entry.result.error_estimate, entry.result.relative_error)),
            number(entry.result.seconds, ".2f"),
        ]
        for entry in entries
    ]
    labels: dict[str, list[str]] = {}
    for entry in (entry for entry in entries if entry.complaint and not entry.skipped):
        labels.setdefault(entry.summary, []).append(entry.label)
    # A fault in a file names the file already.
    notes = [
        text if text.startswith(tuple(names)) else f"{', '.join(names)}: {text}"
        for text, names in labels.items()
    ]
    skipped = sum(entry.skipped for entry in entries)
    title = f"{sum(not entry.complaint for entry in entries)} of {len(entries)} problems pass"
    headers = ["problem", "result", "status", "rel. estimate", "rel. error", "seconds"]
    return Table(title + f", {skipped} skipped" * bool(skipped), headers, rows, notes=notes)


def _columns(entry: Entry) -> Iterator[dict[str, Sequence[float | None]]]:
    """Yield the columns of the tidy table for each solution of a run."""
    result = entry.result
    count = max([1, *map(len, result.points.values())])
    for index, member in enumerate(result.solutions or [vars(result)], 1):
        constants = {
            **{name: fit["value"] for name, fit in (result.fitted or {}).items()},
            **entry.sweep,
            **({"solution": index} if result.solutions else {}),
            **{
                name + "_found" * (name in entry.sweep): member["parameters"][name]
                for name in result.solve_for
            },
        }
        points = result.points if member["values"] else {}
        before, after = (
            {name: [value] * count for name, value in each.items()}
            for each in (constants, output_columns(member.get("outputs")))
        )
        yield {**before, **points, **member["values"], **after}


def tidy_table(entries: Sequence[Entry]) -> Table:
    """Return a row for each run, solution and point, with columns for parameters, variables and unknowns."""
    fixed = ["file", "name", "status", "passed", "error_estimate", "seconds", "message"]
    parts = [(entry, columns) for entry in entries for columns in _columns(entry)]
    names = list(dict.fromkeys(name for _, columns in parts for name in columns))
    rows = []
    for entry, columns in parts:
        result = entry.result
        facts = [
            result.status,
            str(not entry.complaint).lower(),
            number(result.error_estimate, "r"),
            f"{result.seconds:.3f}",
            entry.summary,
        ]
        for index in range(max([1, *map(len, columns.values())])):
            rows.append(
                [
                    entry.file,
                    result.name,
                    *(number(columns[n][index] if n in columns else None, "r") for n in names),
                    *facts,
                ]
            )
    headers = [*fixed[:2], *(name + "_" * (name in fixed) for name in names), *fixed[2:]]
    return Table("Batch", headers, rows, keys=2)


def junit_xml(entries: Sequence[Entry]) -> str:
    """Return JUnit XML. An invalid or crashed run is an error, and any other that does not pass a failure."""
    suites = ElementTree.Element("testsuites", name="ldnn")
    suite = ElementTree.SubElement(suites, "testsuite", name="ldnn")
    for entry in entries:
        result = entry.result
        name = printable(result.name + entry.label.removeprefix(entry.file))
        case = ElementTree.SubElement(
            suite,
            "testcase",
            classname=printable(entry.file),
            name=name,
            file=printable(entry.file),
            time=f"{result.seconds:.3f}",
        )
        if entry.skipped:
            ElementTree.SubElement(case, "skipped", message=result.message)
        elif entry.complaint:
            lines = [printable(line) for line in entry.complaint.split("\n")]
            tag = "error" if result.status == "invalid" or result.cause == "crash" else "failure"
            ElementTree.SubElement(
                case, tag, message=lines[0], type=result.cause or result.status
            ).text = "\n".join(lines)
        estimate, tolerance = (number(figure, SMALL) for figure in (result.error_estimate, result.tolerance))
        figures = f"error estimate {estimate}, tolerance {tolerance}"
        ElementTree.SubElement(case, "system-out").text = "\n".join(
            [f"{result.status}: {figures}", *(f"Warning: {printable(text)}" for text in result.warnings)]
        )
    totals = {
        "tests": len(entries),
        "failures": len(suite.findall("*/failure")),
        "errors": len(suite.findall("*/error")),
        "skipped": len(suite.findall("*/skipped")),
    }
    for element in (suites, suite):
        element.attrib |= {key: str(count) for key, count in totals.items()}
        element.set("time", f"{sum(entry.result.seconds for entry in entries):.3f}")
    ElementTree.indent(suites)
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n' + ElementTree.tostring(suites, encoding="unicode") + "\n"
    )
