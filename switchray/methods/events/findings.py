"""What a user should know before trusting rates from event counts."""

from collections.abc import Mapping

import numpy as np
from scipy.special import chdtrc

from switchray.methods.events.counts import EventProblem
from switchray.methods.events.estimates import Errors
from switchray.methods.events.feasibility import is_whole
from switchray.methods.events.intervals import expected_events
from switchray.methods.events.outcome import Outcome
from switchray.methods.result import Fit, table_name
from switchray.spec.expressions import Distribution

# The fastest rates come out too low by half of this share or more.
LONG_GAP = 0.3
OVERDISPERSED = 2.0
RARE_FROM = 20  # intervals; with fewer, the published EM's bias is lost in the sampling error
SAMPLED_INTERVALS = 32
FILTERED = "`mle` with `likelihood: filtered`"


def gap_length(problem: EventProblem, rates: np.ndarray) -> float:
    """The mean interval, in units of the time in which the counts change their own rates."""
    intervals, change = problem.intervals, problem.network.change
    chosen = np.linspace(0, len(intervals) - 1, min(len(intervals), SAMPLED_INTERVALS)).astype(int)
    parameters = problem.layout.scope(problem.vector(rates))
    nudges = np.eye(len(change) + 1, len(change), -1)
    events = expected_events(problem.layout.model, parameters, intervals.only(chosen), nudges)
    events = np.broadcast_to(events, (len(nudges), *events.shape[-2:]))
    jacobians = np.nan_to_num(change @ (events[1:] - events[0]), posinf=0, neginf=0).T
    return float(np.abs(np.linalg.eigvals(jacobians)).max(axis=1).mean())


def add_findings(
    fit: Fit, problem: EventProblem, outcome: Outcome, errors: Errors, metrics: Mapping[str, float]
) -> None:
    _about_rates(fit, problem, outcome, errors)
    _about_data(fit, problem)
    _about_spread(fit, problem, outcome, metrics["dispersion"], metrics["degrees_of_freedom"])
    if not outcome.converged:
        fit.warnings.append(
            f"The rates were still moving after {outcome.iterations} iterations, as nearly "
            "confounded rates do; raise `max_iterations`, or use `em-poisson` or `em-gaussian`."
        )
    if metrics["gap_length"] > LONG_GAP:
        fit.warnings.append(
            f"At these rates the rows are far apart ({metrics['gap_length']:.2g} of the system's "
            "own time scale), so propensities change within an interval and bias the rates; "
            f"use {FILTERED}."
        )


def _about_rates(fit: Fit, problem: EventProblem, outcome: Outcome, errors: Errors) -> None:
    counts = problem.counts
    informed = counts.total > 0
    if names := _names(problem, ~informed):
        fit.warnings.append(
            f"The data cannot inform {names}: the propensity is 0 in every interval (no reactants, "
            "or a segment without rows), so there is no estimate. Fix or share that rate."
        )
    if names := _names(problem, errors.confounded):
        fit.warnings.append(
            f"The data cannot tell {names} apart, since other values change the counts alike; "
            "fix one of them" + ", or use `em-poisson` or `em-gaussian`" * outcome.linear + "."
        )
    if outcome.q is not None:
        events, cells = (
            counts.pool(counts.by_rate(v)) for v in (outcome.events, counts.exposure > 0)
        )
        if names := _names(problem, (events < cells) & (cells >= RARE_FROM)):
            fit.warnings.append(
                f"With under one event in an interval, as for {names}, `em` overestimates rates; "
                "use `em-poisson` or `em-gaussian`."
            )
    low, high = (informed & np.isclose(outcome.rates, b, 1e-9, 0) for b in problem.bounds)
    if names := _names(problem, low | high):
        fit.warnings.append(f"`min` or `max` holds {names}; widen it, unless that is meant.")
    if names := _names(
        problem, informed & ~low & ~high & (outcome.rates <= counts.lower * (1 + 1e-9))
    ):
        fit.notes.append(f"The floor of half an event in all holds {names}: the data shows none.")


def _about_data(fit: Fit, problem: EventProblem) -> None:
    intervals, regime = problem.intervals, problem.layout.model.regimes[0]
    if problem.clipped:
        fit.notes.append(f"{problem.clipped:,} impossible event count(s) were clipped to 0.")
    if skipped := int(np.isnan(intervals.counts).any(axis=0).sum()):
        fit.notes.append(f"{skipped:,} row(s) with a missing count were stepped over.")
    if problem.counts.noise is not None:
        return
    if noisy := [c for c, entry in regime.observations.items() if isinstance(entry, Distribution)]:
        fit.warnings.append(
            f"The model observes `{noisy[0]}` with noise, but this method takes counts as exact "
            f"and would read noise as events; if they are exact, write `{noisy[0]}: STATE` with "
            f"`likelihood: filtered`, and if not, use {FILTERED}."
        )
    elif not is_whole(intervals.counts):
        fit.warnings.append(
            "The counts are not whole numbers, so their spread is not that of single events; "
            "give the counts themselves, not rates or averages."
        )


def _about_spread(
    fit: Fit, problem: EventProblem, outcome: Outcome, dispersion: float, freedom: float
) -> None:
    if not (dispersion > OVERDISPERSED and chdtrc(freedom, dispersion * freedom) < 1e-3):
        return
    message = f"The counts vary {dispersion:.3g} times as much as Poisson events would"
    if outcome.information is not None:
        message += f", so the errors are widened {dispersion**0.5:.2g}-fold"
    if outcome.reads_spread:
        fit.warnings.append(f"{message}. This method reads that spread as more events; use `lla`.")
    else:
        fit.notes.append(f"{message}.")


def _names(problem: EventProblem, chosen: np.ndarray) -> str:
    unknowns = zip(problem.layout.unknowns, problem.vector(chosen), strict=True)
    names = [f"`{table_name(*unknown)}`" for unknown, is_chosen in unknowns if is_chosen]
    return ", ".join(names[:8]) + f" and {len(names) - 8} more" * (len(names) > 8)
