"""Where the chains start and how they are warmed up."""

import numpy as np
from numpyro.infer.hmc_util import build_adaptation_schedule

from switchray.errors import FitError
from switchray.evaluation.scope import Scope
from switchray.sampling.nuts import metric
from switchray.sampling.nuts.chains import Chains
from switchray.sampling.nuts.metropolis_within_gibbs import Hops, smooth_unknowns
from switchray.sampling.nuts.modes import Survey
from switchray.sampling.nuts.transition import transition_for
from switchray.sampling.relocation import movable_schedules
from switchray.sampling.target import Target

_WINDOWS = (0.2, 0.3)  # the shares of the warm-up after each of which the metric is renewed


def searched(
    target: Target,
    found: Survey,
    count: int,
    warmup: int,
    acceptance: float,
    max_depth: int,
    rng: np.random.Generator,
) -> Chains:
    """Each chain starts from its own search, and may hop to any mode that one of them saw."""
    smooth, weights = smooth_unknowns(target.likelihood), found.weights()
    schedules = [
        each for each in movable_schedules(target.likelihood.layout) if len(each.times) > 1
    ]
    root = metric.from_particles(found.z, weights, smooth)
    chains = Chains(
        transition_for(target, rng.choice(found.z, 512, p=weights), max_depth),
        Hops(target, smooth, found.mixture(rng), schedules),
        target.at(np.array([rng.choice(each.z) for each in found.populations[-count:]])),
        np.repeat(root[None], count, axis=0),
        np.full(count, 0.2),
        rng,
    )
    lengths = [round(share * warmup) for share in _WINDOWS]
    for length in lengths:
        moves = chains.tune(length, acceptance).transitions
        settled = slice(length // 4, None)
        root = metric.from_gradients(root, moves.z[:, settled], moves.gradient[:, settled], smooth)
        chains.root = np.repeat(root[None], count, axis=0)
    chains.tune(warmup - sum(lengths), acceptance)
    return chains


def plain(
    target: Target,
    count: int,
    warmup: int,
    acceptance: float,
    max_depth: int,
    rng: np.random.Generator,
) -> Chains:
    """The published recipe: one starting point, and Stan's warm-up of a diagonal metric."""
    smooth, prior = smooth_unknowns(target.likelihood), target.prior.draw(1024, rng)
    chains = Chains(
        transition_for(target, prior, max_depth),
        Hops(target, smooth, None, []),
        target.at(np.repeat(_plain_start(target, prior)[None], count, axis=0)),
        np.repeat(np.eye(len(smooth))[None, :, smooth], count, axis=0),
        np.full(count, 0.1),
        rng,
    )
    if not np.isfinite(chains.now.log_likelihood).all():
        raise FitError(
            "`recipe: plain` starts at each `start`, or else at the prior's median, and that point "
            "is impossible; give other starts, or leave `recipe` out."
        )
    *windows, last = build_adaptation_schedule(warmup)
    for index, window in enumerate(windows):
        draws = chains.tune(window.end - window.start + 1, acceptance)
        if index:
            chains.root = metric.from_variances(draws.z, smooth)
    chains.tune(last.end - last.start + 1, acceptance)
    return chains


def _plain_start(target: Target, prior: np.ndarray) -> np.ndarray:
    transform, layout = target.prior, target.prior.layout
    x = transform.constrain(np.zeros(transform.size))
    if not transform.allowed(x) or transform.sortable:
        x = transform.constrain(np.median(prior, axis=0))
    for name, column in layout.columns.items():
        if (start := layout.model.parameters[name].start) is not None:
            x[column] = Scope(layout.constants).evaluate(start)
    return transform.unconstrain(x)
