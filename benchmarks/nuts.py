"""NumPyro's NUTS: as a user calls it, and compiled ahead so that compiling is not timed."""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
import torch
from numpyro.infer import MCMC, NUTS

WARMUP = DRAWS = 1000
CHUNK_SECONDS = 0.05  # long enough that returning to Python costs nothing


def _one_chain(samples):
    """The copy to NumPy waits for JAX's result."""
    return {name: torch.from_numpy(np.array(draws))[None] for name, draws in samples.items()}


def plain(model, data, seed):
    """Draws as `[1, DRAWS, ...]` by site. Every call traces and compiles."""
    mcmc = MCMC(NUTS(model), num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
    mcmc.run(jax.random.key(seed), data)
    return _one_chain(mcmc.get_samples())


class _Chain:
    """A run's three stages, for `jit`. They pass on the state, the kept draws and divergences."""

    def __init__(self, model, dense, warmup, draws=DRAWS):
        self.kernel, self.warmup, self.draws = NUTS(model, dense_mass=dense), warmup, draws

    def start(self, data, key):
        state = self.kernel.init(key, self.warmup, model_args=(data,), model_kwargs={})
        kept = {name: jnp.zeros((self.draws, *jnp.shape(z))) for name, z in state.z.items()}
        return state, kept, jnp.zeros((), int)

    def advance(self, data, carry, first, last):
        def step(i, carry):
            state, kept, divergences = carry
            state = self.kernel.sample(state, (data,), {})
            row = jnp.maximum(i - self.warmup, 0)
            kept = {name: kept[name].at[row].set(z) for name, z in state.z.items()}
            return state, kept, divergences + (state.diverging & (i >= self.warmup))

        return jax.lax.fori_loop(first, last, step, carry)

    def finish(self, data, carry):
        return jax.vmap(self.kernel.postprocess_fn((data,), {}))(carry[1])


def compiled(model, data, dense, warmup=WARMUP, draws=DRAWS):
    """A function from a seed to draws and the number of divergences among them.

    The start, warm-up and sampling are one program.
    """
    chain = _Chain(model, dense, warmup, draws)

    def whole(key, steps):
        carry = chain.advance(data, chain.start(data, key), 0, steps)
        return chain.finish(data, carry), carry[2]

    program = jax.jit(whole).lower(jax.random.key(0), 1).compile()
    # The length is an argument, so that a run of one step can absorb the first call's set-up.
    jax.block_until_ready(program(jax.random.key(0), 1))

    def run(seed):
        samples, divergences = jax.block_until_ready(program(jax.random.key(seed), warmup + draws))
        return _one_chain(samples), int(divergences)

    return run


def capped(model, data, dense, warmup):
    """A function from a seed and a cap in CPU seconds to the iterations made, and the draws.

    It runs in compiled chunks. The draws are None if the cap stopped it.
    """
    chain = _Chain(model, dense, warmup)
    start, advance, finish = (
        functools.partial(jax.jit(stage, donate_argnums=donated), data)
        for stage, donated in ((chain.start, ()), (chain.advance, 1), (chain.finish, ()))
    )
    jax.block_until_ready(finish(advance(start(jax.random.key(0)), 0, 0)))  # compiles

    def run(seed, cap):
        deadline = time.process_time() + cap
        carry, done, chunk = start(jax.random.key(seed)), 0, 1
        while done < warmup + DRAWS:
            began, last = time.process_time(), min(done + chunk, warmup + DRAWS)
            if began > deadline:
                return done, None
            carry, done = jax.block_until_ready(advance(carry, done, last)), last
            quick = time.process_time() - began < CHUNK_SECONDS
            chunk = 2 * chunk if quick else max(chunk // 2, 1)
        return done, _one_chain(finish(carry))

    return run
