"""Other samplers on a trend filtering problem, all started at the data and all in float32.

A peer is built once for a problem. `chain(seed)` then gives an endless iterator of chunks
`(draws, sum, sum of squares)`, the sums being of `x - start`.
"""

import numpy as np

NUTS_WARMUP = 100  # short, to favour NUTS: enough to find its step size and its mass matrix


def _arrays(problem):
    """The start, the data and its precision; unobserved nodes start at the mean."""
    missing = np.isnan(problem.y)
    start = np.where(missing, np.nanmean(problem.y), problem.y).astype(np.float32)
    return start, (~missing / problem.sigma**2).astype(np.float32)


def start_of(problem):
    return _arrays(problem)[0].astype(float)


def _jax_potential(problem):
    import jax.numpy as jnp

    y, precision = map(jnp.asarray, _arrays(problem))
    u, v = jnp.asarray(problem.edges, dtype=jnp.int32)
    lam = float(problem.lam)
    return y, lambda x: (precision * (x - y) ** 2).sum() / 2 + lam * jnp.abs(x[u] - x[v]).sum()


def _one_draw(x, start):
    offset = np.asarray(x, dtype=float) - start
    return 1, offset, offset**2


class NumPyroNUTS:
    name = "NumPyro NUTS"
    threads = 2  # one chain on each core

    def __init__(self, problem):
        import jax
        from numpyro.infer.hmc import hmc

        self.y, potential = _jax_potential(problem)
        self.init, sample = hmc(potential, algo="NUTS")
        self.sample, self.start = jax.jit(sample), start_of(problem)

    def chain(self, seed):
        import jax

        state = self.init(self.y, NUTS_WARMUP, rng_key=jax.random.PRNGKey(seed))

        def chunks(state):
            while True:
                state = self.sample(state)
                yield _one_draw(state.z, self.start)

        return chunks(state)
