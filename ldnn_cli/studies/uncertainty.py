"""What a least-squares fit can say about its parameters, from the linearised model at its end."""

from dataclasses import dataclass

import numpy as np

from ldnn_cli.expression.numeric import Array

INDISTINCT = 1e-6  # smallest singular value of the sensitivities, each scaled to length 1
_NO_EFFECT = 1e-9  # a relative change of the model, for a change of 100% in a parameter


@dataclass(frozen=True)
class Uncertainty:
    standard_errors: Array  # NaN where there is none
    confounded: Array  # the parameters that the data cannot fix
    # At a minimum the misfit is orthogonal to every sensitivity. This is the part that is not, beyond
    # a hundredth of a standard error, relative to the model. A search that hit a wall leaves some.
    unexplained: float


def uncertainty(
    sensitivities: Array, model: Array, misfit: Array, sizes: Array, known_sigma: bool
) -> Uncertainty:
    """Rows are weighted by 1/sigma. Without a known sigma the scatter of the misfit stands for it."""
    count, size = len(sizes), float(np.linalg.norm(model)) or 1.0
    lengths = np.linalg.norm(sensitivities, axis=0)
    lengths[lengths * sizes <= _NO_EFFECT * size] = np.inf
    padded = np.vstack([sensitivities / lengths, np.zeros((count, count))])
    left, singular, right = np.linalg.svd(padded, full_matrices=False)
    weak, freedom = singular < INDISTINCT, len(misfit) - count
    confounded = np.abs(right[weak]).max(axis=0, initial=0.0) > 1e-3
    variance = 1.0 if known_sigma else misfit @ misfit / freedom if freedom > 0 else np.nan
    errors = np.sqrt(variance * ((right[~weak] / singular[~weak, None]) ** 2).sum(axis=0)) / lengths
    removable = np.linalg.norm(misfit @ left[: len(misfit), ~weak]) - 1e-2 * np.sqrt(np.mean(misfit**2))
    return Uncertainty(np.where(confounded, np.nan, errors), confounded, float(removable / size))
