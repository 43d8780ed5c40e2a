"""What a least-squares fit can say about its parameters, from the linearised model at its end."""

from dataclasses import dataclass

import numpy as np

from ldnn_cli.expression.numeric import Array

INDISTINCT = 1e-6  # smallest singular value of the sensitivities, each scaled to length 1
_INVOLVED = 1e-3  # a parameter's share in a direction that the data does not see
_IMMATERIAL = 1e-2  # of a standard error


@dataclass(frozen=True)
class Uncertainty:
    standard_errors: Array  # NaN where there is none
    confounded: Array  # the parameters that the data cannot fix
    # At a minimum the misfit is orthogonal to every sensitivity. This is the part that is not, beyond
    # a hundredth of a standard error, relative to the model. A search that hit a wall leaves some.
    unexplained: float


def uncertainty(
    sensitivities: Array, model: Array, misfit: Array, free: Array, known_sigma: bool
) -> Uncertainty:
    """Rows are weighted by 1/sigma. Without a known sigma the scatter of the misfit stands for it.

    The parameters that are not `free` rest on their bounds.
    """
    count, size = int(free.sum()), float(np.hypot.reduce(np.append(model, misfit), initial=0.0)) or 1.0
    sensitivities, misfit = sensitivities[:, free] / size, misfit / size
    lengths = np.hypot.reduce(sensitivities, axis=0, initial=0.0)
    lengths[lengths == 0] = np.inf
    padded = np.vstack([sensitivities / lengths, np.zeros((count, count))])
    left, singular, right = np.linalg.svd(padded, full_matrices=False)
    weak, freedom = singular < INDISTINCT, len(misfit) - count
    confounded = np.abs(right[weak]).max(axis=0, initial=0.0) > _INVOLVED
    variance = size**-2 if known_sigma else misfit @ misfit / freedom if freedom > 0 else np.nan
    errors = np.sqrt(variance * ((right[~weak] / singular[~weak, None]) ** 2).sum(axis=0)) / lengths
    removable = np.linalg.norm(misfit @ left[: len(misfit), ~weak]) - _IMMATERIAL * np.sqrt(
        np.mean(misfit**2)
    )
    found = Uncertainty(np.full(len(free), np.nan), np.zeros(len(free), bool), float(removable))
    found.standard_errors[free], found.confounded[free] = np.where(confounded, np.nan, errors), confounded
    return found
