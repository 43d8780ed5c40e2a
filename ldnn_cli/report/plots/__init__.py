"""Figures. They use no backend, so importing matplotlib must not fail for want of one."""

import os
import sys
from contextlib import suppress

# Jupyter exports a backend that other environments lack, and matplotlib refuses that on import.
if "matplotlib" not in sys.modules and (backend := os.environ.pop("MPLBACKEND", None)):
    try:
        import matplotlib
    finally:
        os.environ["MPLBACKEND"] = backend
    with suppress(ValueError):  # the user's own figures still get it, if it exists
        matplotlib.rcParams["backend"] = backend
