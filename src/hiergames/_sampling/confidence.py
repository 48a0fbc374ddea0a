"""How sure a mean over independent replicates is."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.special import ndtri, stdtrit

from hiergames._model.spec import Floats

# A run stops at the first interval that is narrow enough, which favours lucky ones, and means over
# Sobol points have heavier tails than normal. Intervals built for 99.5% make up for both.
QUANTILE = 0.9975


@cache
def _student(count: int) -> float:
    return float(stdtrit(count - 1, QUANTILE))


def replicate_errors(replicates: Floats) -> Floats:
    """Each row's distance from their mean, at the scale of that mean's error."""
    errors: Floats = (replicates - replicates.mean(axis=0)) / np.sqrt(len(replicates))
    return errors


def spread(errors: Floats) -> Floats:
    """The standard deviation of one replicate, from `replicate_errors`."""
    count = len(errors)
    return np.asarray(np.sqrt((errors**2).sum(axis=0) * count / max(count - 1, 1)))


def half_width(errors: Floats, least_spread: Floats | float = 0.0) -> Floats:
    """Of Student's interval, from `replicate_errors`. A single replicate is an exact one."""
    count = len(errors)
    if count < 2:
        return np.zeros(errors.shape[1:])
    return np.asarray(_student(count) * np.maximum(spread(errors), least_spread) / np.sqrt(count))


def standard_error(replicates: Floats, axis: int = -1) -> Floats:
    """Of the mean along `axis`; zero if there is one replicate, which is then exact."""
    error: Floats = replicates.std(axis=axis) / np.sqrt(max(replicates.shape[axis] - 1, 1))
    return error


def usual_noise(replicates: Floats) -> Floats:
    """The standard error of the rows' mean, had none of them met a rare event."""
    gaps = np.abs(replicates - np.median(replicates, axis=0))
    noise: Floats = np.median(gaps, axis=0) / ndtri(3 / 4) / np.sqrt(len(replicates))
    return noise
