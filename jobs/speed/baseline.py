"""The baseline: one chain of NumPyro's NUTS over diffrax, started in the right mode.

python -m jobs.speed.baseline DATA PROBLEM
"""

import sys
from typing import Any

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import NUTS, init_to_value

from jobs.speed.plain import plain_problem
from jobs.speed.process import report, timed
from jobs.speed.reference import MODE_MARGIN, read_reference

WARMUP, DRAWS = 250, 500


def main(data: str, problem: str) -> None:
    reference = read_reference(data, problem)
    plain = plain_problem(problem, reference)
    kernel = NUTS(
        plain.model,
        target_accept_prob=0.65,
        init_strategy=init_to_value(values=reference.median),
        forward_mode_differentiation=True,
    )

    # MCMC.run's own loop, written out so that it can be compiled before the clock starts.
    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, (), {})
        return state, (state.z, state.num_steps, state.potential_energy)

    def compiled() -> tuple[Any, Any]:
        state = kernel.init(jax.random.key(0), WARMUP, model_args=(), model_kwargs={})
        chain = jax.jit(lambda state: jax.lax.scan(step, state, length=WARMUP + DRAWS)[1])
        return chain.lower(state).compile(), state

    (chain, state), compilation = timed(compiled)
    (z, steps, energy), seconds = timed(lambda: jax.block_until_ready(chain(state)))

    constrain = jax.vmap(kernel.postprocess_fn((), {}))
    draws = {name: np.asarray(values[WARMUP:]) for name, values in constrain(z).items()}
    best = np.argmin(energy[WARMUP:])
    log_likelihood = jax.jit(plain.log_likelihood)
    known = log_likelihood(reference.median)
    reached = log_likelihood({name: values[best] for name, values in draws.items()})
    report(
        cpu=seconds,
        compilation=compilation,
        ess=min(effective_sample_size(values[None]) for values in draws.values()),
        right=int(reached > known - MODE_MARGIN),
        fits=1,
        calls=int(steps.sum()),
        known_log_likelihood=known,
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
