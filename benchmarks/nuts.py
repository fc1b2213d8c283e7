"""NumPyro's NUTS: as a user calls it, and compiled ahead so that compiling is not timed."""

import jax
import jax.numpy as jnp
import numpy as np
import torch
from numpyro.infer import MCMC, NUTS

WARMUP = DRAWS = 1000


def _one_chain(samples):
    """The copy to NumPy waits for JAX's result."""
    return {name: torch.from_numpy(np.array(draws))[None] for name, draws in samples.items()}


def plain(model, data, seed):
    """Draws as `[1, DRAWS, ...]` by site. Every call traces and compiles."""
    mcmc = MCMC(NUTS(model), num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
    mcmc.run(jax.random.key(seed), data)
    return _one_chain(mcmc.get_samples())


def compiled(model, data, dense):
    """A function from a seed to draws. The start, warm-up and sampling are one program."""

    def chain(key, steps):
        kernel = NUTS(model, dense_mass=dense)
        state = kernel.init(key, WARMUP, model_args=(data,), model_kwargs={})

        def step(i, carry):
            state, kept = carry
            state = kernel.sample(state, (data,), {})
            row = jnp.maximum(i - WARMUP, 0)
            return state, {name: kept[name].at[row].set(z) for name, z in state.z.items()}

        kept = {name: jnp.zeros((DRAWS, *jnp.shape(z))) for name, z in state.z.items()}
        _, kept = jax.lax.fori_loop(0, steps, step, (state, kept))
        return jax.vmap(kernel.postprocess_fn((data,), {}))(kept)

    program = jax.jit(chain).lower(jax.random.key(0), 1).compile()
    # The length is an argument, so that a run of one step can absorb the first call's set-up.
    jax.block_until_ready(program(jax.random.key(0), 1))
    return lambda seed: _one_chain(
        jax.block_until_ready(program(jax.random.key(seed), WARMUP + DRAWS))
    )
