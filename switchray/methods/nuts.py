"""NumPyro's No-U-Turn sampler, started and preconditioned from a global search."""

from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import Field, model_validator

from switchray.data.dataset import Dataset
from switchray.likelihood.problem import Problem
from switchray.methods.bayesian.posterior import pooled_evidence, posterior_fit
from switchray.methods.bayesian.target import ModelTarget, sample_accurately
from switchray.methods.open_counts import over_counts
from switchray.methods.options import SamplerOptions
from switchray.methods.requirements import require_priors, require_unknowns
from switchray.methods.result import Doubt, Fit, Variable
from switchray.parameters.prior_transform import PriorTransform
from switchray.sampling.bridge import log_evidence
from switchray.sampling.diagnostics import MAX_RHAT, chain_ess, rhat
from switchray.sampling.nuts import modes, warmup
from switchray.sampling.nuts.chains import Chains, Draws, joined
from switchray.sampling.target import Particles, Target
from switchray.spec.labels import table_name
from switchray.spec.model import Model

_PLAIN = {"warmup": 250, "target_acceptance": 0.65, "max_thinning": 1}
_CAUTIOUS = (0.95, 0.99)  # acceptance rates to try in turn after divergences
# Up to this share of divergences is only noted: curved ridges and kinks at rows cause a few.
_STRAY_DIVERGENCES = 0.005
_ESS = 400


class Options(SamplerOptions):
    recipe: Literal["search", "plain"] = "search"
    warmup: int = Field(150, ge=20, le=100_000)
    target_acceptance: float = Field(0.8, gt=0, lt=1)
    max_tree_depth: int = Field(10, ge=1, le=15)
    max_thinning: int = Field(8, ge=1, le=1024)  # how many times `draws` the chains may run
    particles: int | None = Field(None, ge=32, le=2**20)  # of each chain's search, at first

    @model_validator(mode="before")
    @classmethod
    def _defaults_of_the_recipe(cls, given: Any) -> Any:
        plain = isinstance(given, dict) and given.get("recipe") == "plain"
        return _PLAIN | given if plain else given

    @property
    def wanted_ess(self) -> float:
        return min(_ESS, self.chains * self.draws / 5)


class _Run(NamedTuple):
    found: modes.Survey
    draws: Draws  # a multiple of `options.draws`
    step: np.ndarray


def check(model: Model, options: Options) -> None:
    require_unknowns(model)
    require_priors(model, "nuts")


def fit(model: Model, dataset: Dataset, options: Options, rng: np.random.Generator) -> Fit:
    return over_counts(lambda model, rng: _fit(model, dataset, options, rng), model, dataset, rng)


def _fit(model: Model, dataset: Dataset, options: Options, rng: np.random.Generator) -> Fit:
    target = ModelTarget(Problem(model, dataset))
    guarded = sample_accurately(
        target, options.solver, rng, lambda: _run(target, options, rng), lambda run: run.draws.z
    )
    run, transform = guarded.result, target.prior
    kept = _thinned(run.draws, options)
    fit = posterior_fit(
        guarded.problem,
        transform.constrain(kept.z),
        options,
        rng,
        min_ess=options.wanted_ess,
        log_likelihood=kept.log_likelihood,
        remedy="raise `max_thinning`, or try `smc`",
    )
    fit.add_groups({"sample_stats": _sample_stats(run, options)})
    fit.warn(Doubt.SEARCH, *_mode_warnings(run, transform, options))
    fit.warn(Doubt.SOLVER, *guarded.warnings)
    _report_trajectories(fit, run.draws, options)
    fit.evidence = pooled_evidence(log_evidence(target, kept, rng))
    fit.metrics |= target.effort
    return fit


def _run(target: Target, options: Options, rng: np.random.Generator) -> _Run:
    # The plain recipe takes nothing from the search, but is checked against it.
    found = modes.survey(target, options.chains, options.particles, rng)
    settings = (options.chains, options.warmup, options.target_acceptance, options.max_tree_depth)
    if options.recipe == "plain":
        chains, retries = warmup.plain(target, *settings, rng), []
    else:
        chains = warmup.searched(target, found, *settings, rng)
        retries = [rate for rate in _CAUTIOUS if rate > options.target_acceptance]
    for acceptance in retries:
        draws = _sample(chains, found, options, until_divergence=True)
        if not _diverges(draws):
            return _Run(found, draws, chains.step)
        chains.tune(options.warmup // 2, acceptance)
    return _Run(found, _sample(chains, found, options), chains.step)


def _sample(
    chains: Chains, found: modes.Survey, options: Options, until_divergence: bool = False
) -> Draws:
    """Run twice as long, again and again, until the draws to be stored pass the diagnostics."""
    draws = chains.sample(options.draws)
    while 2 * draws.z.shape[1] <= options.max_thinning * options.draws:
        if _settled(draws, found, options) or (until_divergence and _diverges(draws)):
            break
        draws = joined(draws, chains.sample(draws.z.shape[1]))
    return draws


def _settled(draws: Draws, found: modes.Survey, options: Options) -> bool:
    unknowns = np.moveaxis(_thinned(draws, options).z, -1, 0)
    # With a margin, since stopping at the first pass would flatter the ESS.
    mixed = all(chain_ess(z) > 1.2 * options.wanted_ess and rhat(z) < MAX_RHAT for z in unknowns)
    return mixed and modes.unvisited(found, draws.z)[0] <= modes.REAL_MASS


def _grouped(values: np.ndarray, options: Options) -> np.ndarray:
    """[chain, stored draw, transition since the last one, ...]"""
    return values.reshape(options.chains, options.draws, -1, *values.shape[2:])


def _thinned(draws: Draws, options: Options) -> Particles:
    return Particles(
        *(_grouped(each, options)[:, :, -1] for each in (draws.z, draws.log_likelihood))
    )


def _sample_stats(run: _Run, options: Options) -> dict[str, Variable]:
    """Under ArviZ's names. Thinning hides no divergence and no deep tree."""
    moves = run.draws.transitions
    steps = _grouped(moves.steps, options)
    stats = {
        "diverging": _grouped(moves.diverging, options).any(axis=2),
        "tree_depth": np.ceil(np.log2(steps.max(axis=2) + 1)).astype(int),
        "n_steps": steps.sum(axis=2),
        "acceptance_rate": _grouped(moves.acceptance, options).mean(axis=2),
        "energy": _grouped(moves.energy, options)[:, :, -1],
        "step_size": np.repeat(run.step[:, None], options.draws, axis=1),
    }
    return {name: Variable(("chain", "draw"), values) for name, values in stats.items()}


def _diverges(draws: Draws) -> bool:
    return bool(draws.transitions.diverging.mean() > _STRAY_DIVERGENCES)


def _report_trajectories(fit: Fit, draws: Draws, options: Options) -> None:
    diverging = draws.transitions.diverging
    fit.metrics["divergences"] = int(diverging.sum())
    counted = f"{diverging.sum()} of {diverging.size} transitions diverged"
    if _diverges(draws):
        fit.warn(
            Doubt.CONVERGENCE,
            f"{counted}, so the draws may miss a narrow part of the posterior; give `min` and "
            "`max` where the likelihood ends, or compare with `smc`.",
        )
    elif diverging.any():
        fit.notes.append(f"{counted}; a higher `target_acceptance` would avoid that.")
    if (full := np.mean(draws.transitions.steps == 2**options.max_tree_depth - 1)) > 0.05:
        fit.notes.append(f"{full:.0%} of the trajectories were cut short by `max_tree_depth`.")


def _mode_warnings(run: _Run, transform: PriorTransform, options: Options) -> list[str]:
    z = run.draws.z.reshape(-1, transform.size)
    remedy = "leave `recipe` out" if options.recipe == "plain" else "use `smc`"
    share, elsewhere = modes.unvisited(run.found, run.draws.z)
    if share > modes.REAL_MASS:
        index = np.argmax(np.abs(elsewhere - z.mean(axis=0)) / (z.std(axis=0) + 1e-300))
        name, value = (
            table_name(*transform.layout.unknowns[index]),
            transform.constrain(elsewhere)[index],
        )
        return [
            f"The search puts about {share:.0%} of the posterior where no chain went, such as at "
            f"`{name}` = {value:.6g}; {remedy}."
        ]
    if run.found.finders < 2:
        return [
            "Only one search found the best mode, so a better one may exist; raise `particles`."
        ]
    return []
