"""Means with 95% intervals, and paired t-tests, over seeds."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats


def interval(samples: ArrayLike, form: str = ".1f") -> str:
    """Return "mean ± half-width" by Student's t, or just the value of a lone sample."""
    values = np.ravel(samples)
    mean = f"{values.mean():{form}}"
    if len(values) == 1:
        return mean
    half_width = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
    return f"{mean} ± {half_width:{form.lstrip('+')}}"


def paired(after: ArrayLike, before: ArrayLike) -> str:
    """Return the interval of `after - before`, with the p-value wherever the differences vary."""
    differences = np.ravel(np.subtract(after, before))
    text = interval(differences, "+.2f")
    if np.ptp(differences) < 1e-9:
        return text
    p = stats.ttest_1samp(differences, 0).pvalue
    return f"{text} (p < 0.001)" if p < 0.001 else f"{text} (p = {p:.3f})"
