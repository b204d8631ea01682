"""Fitting a case as it is presented, and comparing the fit with the exact answer."""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from jobs.random_models import exact
from jobs.random_models.cases import TRUTH, Case, model_file, table
from switchray.data.dataset import Dataset
from switchray.data.read import read_datasets
from switchray.likelihood.problem import Problem
from switchray.methods.fitting import fit_all
from switchray.methods.result import Fit
from switchray.methods.table import choose_method
from switchray.spec.labels import table_name
from switchray.spec.load import load_model
from switchray.spec.model import Model
from switchray.spec.table import TableSettings

LOG_LIKELIHOOD_TOLERANCE = 1e-4
# Kolmogorov's distance exceeds this, over the root of the sample size, once in 10,000 times.
KOLMOGOROV_LIMIT = 2.23
# What the exact answers may be wrong by: in a probability, and in the log evidence.
QUADRATURE_SHARE, QUADRATURE_LOG = 0.01, 0.05
EVIDENCE_ERRORS = 5  # standard errors, which are themselves estimated from four chains
COUNT_TOLERANCE = 0.07  # in a count's probability: what an open count promises


class Outcome(NamedTuple):
    """`wrong` is a wrong answer with the status `ok`; `flagged` is any `unreliable` one."""

    verdict: Literal["right", "wrong", "flagged", "failed"]
    message: str = ""


def check(case: Case, method: str = "smc") -> Outcome:
    """Read the case's files as a user's are read, fit it, and compare."""
    model = load_model(model_file(case))
    (dataset,) = read_datasets(table(case), model, TableSettings(date_format="numbers"))
    chosen = choose_method({"name": method, "predictions": "none"}, model)
    (fit,) = fit_all(chosen, model, [dataset], [np.random.default_rng(case.seed)])
    if fit.status == "failed":
        return Outcome("failed", fit.message)
    with np.errstate(all="ignore"):
        if model.open_switching:
            faults = list(_count_faults(case, fit))
        else:
            faults = [*_likelihood_faults(case, model, dataset), *_posterior_faults(case, fit)]
    if fit.status == "unreliable":
        return Outcome("flagged", f"{'; '.join(faults) or 'though right'}: {fit.message}")
    return Outcome("wrong" if faults else "right", "; ".join(faults))


def _log_jacobian(case: Case) -> float:
    """What the data's units take off a log density."""
    return case.observation.has_units * np.sum(case.sides == 0) * math.log(case.units.amount)


def _likelihood_faults(case: Case, model: Model, dataset: Dataset) -> Iterator[str]:
    problem = Problem(model, dataset, substeps=32)
    points = {name: TRUTH[name] * np.array([1, 0.9, 1.15]) for name in case.priors}
    presented = {
        case.label(name): case.units.of(name)[0] * values + case.units.of(name)[1]
        for name, values in points.items()
    }
    x = np.column_stack([presented[table_name(*unknown)] for unknown in problem.unknowns])
    errors = problem.log_likelihood(x) + _log_jacobian(case) - exact.log_likelihood(case, points)
    if not np.abs(errors).max() < LOG_LIKELIHOOD_TOLERANCE:
        yield f"the log-likelihood is off by {np.abs(errors).max():.2g}"


def _posterior_faults(case: Case, fit: Fit) -> Iterator[str]:
    posterior, sizes = exact.posterior(case), {each.label: each.ess for each in fit.estimates}
    for name, edges, cdf in zip(case.priors, posterior.edges, posterior.cdfs, strict=True):
        if case.construct == "per subject":
            subjects = [each.subject for each in fit.estimates]
            draws = fit.groups["posterior"]["a"].values[..., subjects.index(name)]
        else:
            draws = fit.groups["posterior"][case.label(name)].values
        scale, shift = case.units.of(name)
        plain = np.sort((draws.ravel() - shift) / scale)
        apart = np.abs(edges) > 1e-200  # a quantile that underflows is kept above 0
        distance = np.abs(np.searchsorted(plain, edges) / len(plain) - cdf)[apart].max()
        size = min(sizes[case.label(name)], len(plain))
        if not distance < KOLMOGOROV_LIMIT / math.sqrt(size) + QUADRATURE_SHARE:
            medians = f"median {np.median(plain):.5g} for {np.interp(0.5, cdf, edges):.5g}"
            yield f"`{name}` is at a Kolmogorov distance of {distance:.2f}, with {medians}"
    yield from _evidence_faults(case, fit, posterior.log_evidence)


def _count_faults(case: Case, fit: Fit) -> Iterator[str]:
    evidence = exact.log_evidence_by_count(case)
    found = fit.groups["changes"]["m_probability"].values
    if not np.abs(found - softmax(evidence)).max() < COUNT_TOLERANCE:
        yield f"the counts have {found.round(3)} for {softmax(evidence).round(3)}"
    yield from _evidence_faults(case, fit, logsumexp(evidence) - math.log(len(evidence)))


def _evidence_faults(case: Case, fit: Fit, log_evidence: float) -> Iterator[str]:
    if found := fit.evidence:
        error = found.log_value + _log_jacobian(case) - log_evidence
        if not abs(error) < EVIDENCE_ERRORS * found.standard_error + QUADRATURE_LOG:
            yield f"the log evidence is off by {error:.3f} ± {found.standard_error:.3f}"
