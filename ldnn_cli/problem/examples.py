"""The problems that ship with the package."""

from pathlib import Path

PAPER_EXPERIMENTS = ("exp1", "exp2", "exp3", "exp4")


def examples() -> dict[str, Path]:
    """Return the file of each bundled problem, by its name."""
    package = Path(__file__).resolve().parents[1]
    # A wheel carries them inside the package; a checkout keeps them beside it.
    folder = package / "bundled" if (package / "bundled").is_dir() else package.parent / "problems"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}
