"""The table of a convergence study."""

from ldnn_cli.baselines.convergence import Convergence, Measure
from ldnn_cli.report.solution_tables import SMALL
from ldnn_cli.report.table import Table, number

ERROR_LABELS: dict[Measure, str] = {
    "exact": "max abs. error",
    "estimate": "rel. estimate",
    "widest": "max abs. difference",
}


def convergence_table(study: Convergence, every_digit: bool = False) -> Table:
    small, rate, seconds = ("r", "r", "r") if every_digit else (SMALL, ".1f", ".3f")
    rows = [
        [
            str(row.width),
            number(row.result.weights, "d"),
            number(row.error, small),
            number(row.rate, rate),
            number(row.result.seconds, seconds),
        ]
        for row in study.rows
    ]
    last, headers = (
        study.rows[-1].result,
        ["width", "weights", ERROR_LABELS[study.measure], "rate", "seconds"],
    )
    return Table(f"{last.name}: convergence of {last.method}", headers, rows, notes=_notes(study))


def _notes(study: Convergence) -> list[str]:
    notes = ["The rate is p in error = C/width^p, between a row and the one above it."]
    if study.measure == "widest":
        notes.append("These widths are too small for error estimates, so each is compared with the largest.")
        notes.append(
            "Its own error is not counted, so the last rates are too high where convergence is slow."
        )
    if (pieces := study.rows[-1].result.pieces or 1) > 1:
        notes.append(f"The domain has {pieces} pieces, each with a network of this width.")
    if not study.bounded:
        notes.append("The pieces are not extended toward infinity here, which limits the accuracy.")
    failures: dict[str, list[str]] = {}
    for row in (row for row in study.rows if row.failed):
        failures.setdefault(row.result.message, []).append(str(row.width))
    return notes + [f"Width {', '.join(widths)}: {message}" for message, widths in failures.items()]
