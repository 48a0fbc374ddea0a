"""How sure a mean over independent replicates is."""

from __future__ import annotations

import numpy as np

from hiergames._kernels.newton import student_quantile
from hiergames._model.spec import Floats


def replicate_errors(replicates: Floats) -> Floats:
    """Each row's distance from their mean, at the scale of that mean's error."""
    errors: Floats = (replicates - replicates.mean(axis=0)) / np.sqrt(len(replicates))
    return errors


def half_width(errors: Floats) -> Floats:
    """Of Student's interval, from `replicate_errors`. A single replicate is an exact one."""
    count = len(errors)
    if count < 2:
        return np.zeros(errors.shape[1:])
    return np.asarray(student_quantile(count) * np.sqrt((errors**2).sum(axis=0) / (count - 1)))


def standard_error(replicates: Floats, axis: int = -1) -> Floats:
    """Of the mean along `axis`; zero if there is one replicate, which is then exact."""
    error: Floats = replicates.std(axis=axis) / np.sqrt(max(replicates.shape[axis] - 1, 1))
    return error
