"""The statistics of a fit: the residuals whose squares it minimises, and the covariance at its end."""

from dataclasses import dataclass

import numpy as np

from ldnn_cli.expression.numeric import Array
from ldnn_cli.problem.model import Problem
from ldnn_cli.problem.observations import Observations

INDISTINCT = 1e-6  # smallest singular value of the sensitivities, each scaled to length 1


@dataclass(frozen=True)
class Gaussian:
    """Normal errors, whose likelihood is largest at the least weighted squares."""

    data: Observations

    @property
    def has_known_size(self) -> bool:
        """Whether the size of the noise is given, and need not be estimated from the residuals."""
        return self.data.sigma is not None

    def sigma(self, model: Array) -> Array:
        """Return the standard deviation of each observation, if the model has these values."""
        return np.ones(len(model)) if self.data.sigma is None else self.data.sigma

    def residuals(self, model: Array) -> tuple[Array, Array]:
        """Return the residuals, and their derivatives in the model's values."""
        return (model - self.data.values) / self.sigma(model), 1 / self.sigma(model)


class Poisson(Gaussian):
    """Counts n with means m. The likelihood is largest at the least squares of the deviance residuals,
    sign(m - n) sqrt(2 (m - n + n log(n/m))).
    """

    has_known_size = True

    @property
    def _least_mean(self) -> float:
        """A mean that is negligible as a count, but above the error of a solve. Below it the residuals
        continue linearly, so that a model which dips to zero is led back.
        """
        return max(1e-6, 1e-9 * float(self.data.values.max()))

    def sigma(self, model: Array) -> Array:
        return np.sqrt(np.maximum(model, self._least_mean))

    def residuals(self, model: Array) -> tuple[Array, Array]:
        mean, counts = np.maximum(model, self._least_mean), self.data.values
        excess = (mean - counts) / np.where(counts > 0, counts, 1.0)
        deviance = 2 * np.where(counts > 0, counts * (excess - np.log1p(excess)), mean)
        residuals = np.sign(mean - counts) * np.sqrt(deviance)
        # Near m = n the quotient is 0/0, and has the limit 1/sqrt(m).
        follows = (model > self._least_mean) & (np.abs(mean - counts) > 1e-6 * mean)
        rates = np.where(follows, (1 - counts / mean) / residuals, 1 / np.sqrt(mean))
        return residuals + (model - mean) * rates, rates


def likelihood_of(problem: Problem) -> Gaussian:
    assert problem.data is not None
    return (Poisson if problem.data.are_counts else Gaussian)(problem.data)


@dataclass(frozen=True)
class Uncertainty:
    covariance: Array  # NaN for a parameter that has no standard error
    confounded: Array  # the parameters that the data cannot fix
    # At a minimum the misfit is orthogonal to every sensitivity. This is the part that is not, beyond
    # a hundredth of a standard error, relative to the model. A search that hit a wall leaves some.
    unexplained: float

    @property
    def standard_errors(self) -> Array:
        return np.sqrt(self.covariance.diagonal())

    @property
    def correlation(self) -> Array:
        return np.asarray(
            (self.covariance / np.outer(self.standard_errors, self.standard_errors)).clip(-1, 1)
        )


def uncertainty(
    sensitivities: Array, model: Array, misfit: Array, free: Array, known_sigma: bool
) -> Uncertainty:
    """Return the covariance s² (JᵀJ)⁻¹, by a singular value decomposition of J.

    J holds the sensitivities, with its rows weighted by 1/sigma. With a known sigma s is 1, and otherwise s²
    is the sum of squares of the misfit over the degrees of freedom. The parameters that are not `free` rest
    on their bounds.
    """
    count, size = int(free.sum()), float(np.hypot.reduce(np.append(model, misfit), initial=0.0)) or 1.0
    sensitivities, misfit = sensitivities[:, free] / size, misfit / size
    lengths = np.hypot.reduce(sensitivities, axis=0, initial=0.0)
    lengths[lengths == 0] = np.inf
    padded = np.vstack([sensitivities / lengths, np.zeros((count, count))])
    left, singular, right = np.linalg.svd(padded, full_matrices=False)
    weak, freedom = singular < INDISTINCT, len(misfit) - count
    # A parameter is confounded if it has more than a trace in a direction that the data does not see.
    confounded = np.abs(right[weak]).max(axis=0, initial=0.0) > 1e-3
    deviation = 1 / size if known_sigma else np.sqrt(misfit @ misfit / freedom) if freedom > 0 else np.nan
    factor = right[~weak] / singular[~weak, None] * np.where(confounded, np.nan, deviation / lengths)
    removable = np.linalg.norm(misfit @ left[: len(misfit), ~weak]) - 0.01 * np.sqrt(np.mean(misfit**2))
    found = Uncertainty(np.full((len(free),) * 2, np.nan), np.zeros(len(free), bool), float(removable))
    found.covariance[np.ix_(free, free)] = np.where(
        confounded | confounded[:, None], np.nan, factor.T @ factor
    )
    found.confounded[free] = confounded
    return found
