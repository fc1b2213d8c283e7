"""Other samplers on a trend filtering problem, all started at the data.

A peer is built once for a problem. `chain(seed)` then gives an endless iterator of chunks
`(draws, sum, sum of squares)`, the sums being of `x - start`.
"""

import warnings

import numpy as np
import torch

from tests.reference.gibbs import Gibbs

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


class MetropolisWithinGibbs:
    name = "Metropolis within Gibbs"
    threads = 2

    def __init__(self, problem):
        model = getattr(problem, "model", None) or {"sigma": problem.sigma, "lam": problem.lam}
        self.sampler = Gibbs(problem.edges, problem.y, **model)
        self.sampler.tune(400, np.random.default_rng(0))  # not timed
        self.random = np.r_[tuple(self.sampler.sites.values())]
        self.start = self.sampler.start[self.random]
        self.sweeps = max(4, 50_000 // len(problem.y))

    def chain(self, seed):
        state, rng = self.sampler.new_state(), np.random.default_rng(seed)
        while True:
            first, second = self.sampler.advance(state, self.sweeps, rng)
            yield self.sweeps, first[self.random], second[self.random]


def _jax_counts(problem):
    """Poisson counts with a Gamma prior on lam, whose logarithm is the last element."""
    import jax.numpy as jnp

    y, exposure = jnp.asarray(problem.y), jnp.asarray(problem.model["exposure"])
    u, v = jnp.asarray(problem.edges, dtype=jnp.int32)
    prior, gibbs = problem.model["lam"], Gibbs(problem.edges, problem.y, **problem.model)
    shape, rate = float(prior.concentration) + gibbs.model[1].rank, float(prior.rate)

    def potential(z):
        x, variation = z[:-1], jnp.abs(z[u] - z[v]).sum()
        misfit = (exposure * jnp.exp(x) - y * x).sum()
        return misfit + jnp.exp(z[-1]) * (variation + rate) - shape * z[-1]

    return jnp.asarray(np.r_[gibbs.start[:-2], np.log(gibbs.start[-2])]), potential


class NumPyroNUTS:
    name = "NumPyro NUTS"
    threads = 2  # one chain on each core

    def __init__(self, problem):
        import jax
        from numpyro.infer.hmc import hmc

        self.has_lam = hasattr(problem, "model")
        self.y, potential = (_jax_counts if self.has_lam else _jax_potential)(problem)
        self.init, sample = hmc(potential, algo="NUTS")
        self.sample, self.start = jax.jit(sample), self._reported(self.y)

    def _reported(self, z):
        z = np.asarray(z, dtype=float)
        return np.r_[z[:-1], np.exp(z[-1])] if self.has_lam else z

    def chain(self, seed):
        import jax

        state = self.init(self.y, NUTS_WARMUP, rng_key=jax.random.PRNGKey(seed))

        def chunks(state):
            while True:
                state = self.sample(state)
                yield _one_draw(self._reported(state.z), self.start)

        return chunks(state)


class BlackjaxSGLD:
    name = "BlackJAX SGLD"
    threads = 2
    chunk = 20  # steps in one jitted call

    def __init__(self, problem, step_size, chains):
        import blackjax
        import jax
        import jax.numpy as jnp

        y, potential = _jax_potential(problem)
        step = blackjax.sgld(lambda x, _: -jax.grad(potential)(x)).step
        # Chains innermost, as in our own kernels: an edge's gather is then one vector.
        step_all = jax.vmap(step, in_axes=(0, 1, None, None), out_axes=1)

        def one(carry, key):
            x, first, second = carry
            if chains == 1:
                x = step(key, x[:, 0], None, step_size)[:, None]
            else:
                x = step_all(jax.random.split(key, chains), x, None, step_size)
            offset = x - y[:, None]
            return (x, first + offset, second + offset**2), None

        def chunk(x, key):
            keys, zero = jax.random.split(key, self.chunk + 1), jnp.zeros_like(x)
            (x, first, second), _ = jax.lax.scan(one, (x, zero, zero), keys[1:])
            return x, keys[0], first.sum(1), second.sum(1)

        self.step_size, self.chains, self.run = step_size, chains, jax.jit(chunk)
        self.x, self.start = jnp.tile(y[:, None], (1, chains)), start_of(problem)

    def chain(self, seed):
        import jax

        x, key = self.x, jax.random.key(seed)
        while True:
            x, key, *sums = self.run(x, key)
            yield self.chunk * self.chains, *(np.asarray(part, dtype=float) for part in sums)


def _torch_potential(problem):
    y, precision = map(torch.from_numpy, _arrays(problem))
    u, v = torch.from_numpy(problem.edges)

    def potential(x):
        gaps = x.index_select(0, u) - x.index_select(0, v)
        return (precision * (x - y) ** 2).sum() / 2 + problem.lam * gaps.abs().sum()

    return y, potential


class PyroNUTS:
    name = "Pyro NUTS"
    threads = 1  # Python-bound; torch has both cores

    def __init__(self, problem):
        (self.y, self.potential), self.start = _torch_potential(problem), start_of(problem)

    def chain(self, seed):
        import pyro

        pyro.set_rng_seed(seed)
        kernel = pyro.infer.NUTS(potential_fn=lambda params: self.potential(params["x"]))
        kernel.initial_params = params = {"x": self.y.clone()}
        kernel.setup(NUTS_WARMUP)
        while True:
            params = kernel.sample(params)
            yield _one_draw(params["x"], self.start)


class PosteriorsSGLD:
    name = "posteriors SGLD"
    threads = 1

    def __init__(self, problem, step_size):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            import posteriors

        (self.y, potential), self.start = _torch_potential(problem), start_of(problem)
        self.transform = posteriors.sgmcmc.sgld.build(
            lambda params, _: (-potential(params["x"]), torch.tensor([])), step_size
        )

    def chain(self, seed):
        torch.manual_seed(seed)
        state = self.transform.init({"x": self.y.clone()})
        while True:
            state, _ = self.transform.update(state, None, inplace=True)
            yield _one_draw(state.params["x"], self.start)
