"""The published EM in plain NumPy and SciPy, batched over intervals: the benchmark's baseline.

`steps` is (interval, species), `exposure` (interval, reaction), `change` (species, reaction).
"""

import numpy as np
from scipy.optimize import nnls
from scipy.special import gammaincinv, gammaln


def least_squares(change: np.ndarray, steps: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    total = exposure.sum(axis=0)
    design = change * (exposure / total)[:, None]
    whitening = np.eye(len(change))
    for _ in range(11):
        target = (whitening @ steps[..., None]).ravel()
        events = nnls((whitening @ design).reshape(len(target), -1), target)[0]
        rates = np.maximum(events, 0.5) / total
        whitening = np.linalg.pinv(change * np.sqrt(rates * exposure)[:, None], rcond=1e-10)
    return rates


def e_step(
    change: np.ndarray, steps: np.ndarray, mean: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    mu = np.maximum(mean, 0.3)
    median = gammaincinv(mu, 0.5)
    slope = np.exp(median + gammaln(mu) - (mu - 1) * np.log(median)) / np.sqrt(2 * np.pi * mu)
    centre = np.where(mean < 0.3, mean, median + mu * slope**2 * (1 - (mu - 1) / median) / 2)
    loadings = change * (np.where(mean < 0.3, 1.0, slope) * np.sqrt(mean))[:, None]
    inverse = np.linalg.pinv(loadings, rcond=1e-10)
    z = mean + np.sqrt(mean) * np.einsum("irp,ip->ir", inverse, steps - centre @ change.T)
    return z, mean * np.maximum(1 - np.einsum("irp,ipr->ir", inverse, loadings), 0)


def em(change: np.ndarray, steps: np.ndarray, exposure: np.ndarray) -> tuple[np.ndarray, int]:
    rates = least_squares(change, steps, exposure)
    active = exposure > 0
    n, total = active.sum(axis=0), exposure.sum(axis=0)
    for iteration in range(1, 301):
        z, variance = e_step(change, steps, rates * exposure)
        a = ((z**2 + variance) / np.where(active, exposure, 1)).sum(axis=0)
        before, rates = rates, np.maximum(2 * a / (n + np.sqrt(n**2 + 4 * a * total)), 0.5 / total)
        if np.abs(np.log(rates / before)).sum() <= 0.002:
            return rates, iteration
    return rates, iteration
