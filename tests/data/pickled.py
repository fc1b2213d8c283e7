"""What users may have pickled, and what each thing must do once it is loaded.

`python -m tests.data.pickled FOLDER`, run with a release's code, writes FOLDER/pickles.tar.xz. It
holds each case as `pickle` and as `torch.save` wrote it, and what that release did with it. An
archive is never written again. Its pickles name this module's functions, so these stay as well.
"""

import io
import os
import pickle
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC
from torch import nn

import torch_spla as ts
import torch_spla.pyro
from torch_spla import errors
from torch_spla.graph import files

LOADERS = {
    "pickle": pickle.loads,
    "torch": lambda stored: torch.load(io.BytesIO(stored), weights_only=False),
}
CASES = {}  # name -> (a function that makes the thing, a function that uses it)

EDGES = torch.tensor([[0, 1, 2, 3, 4, 0], [1, 2, 3, 4, 5, 3]])
SIGNAL = torch.tensor([0.1, -0.4, 0.3, 2.2, 1.7, 2.0])
X = torch.arange(48.0).view(8, 6).square().sin()
Y = X @ SIGNAL
SHORT = {"max_steps": 150, "progress": False}


def case(use):
    def register(make):
        CASES[make.__name__] = make, use
        return make

    return register


def plain(value):
    """A copy in tensors and built-in types, which `torch.load` opens without the package."""
    if isinstance(value, torch.Tensor):
        return value.detach().clone()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


# Terms


def absolute_sum(x):
    return x.abs().sum()


def soft_threshold(x, step):
    return x.sign() * (x.abs() - step).clamp(min=0)


class OwnTerm(ts.ProxTerm):
    def forward(self, x):
        return absolute_sum(x)

    def prox(self, x, step):
        return soft_threshold(x, step)


TERMS = {
    "l1": lambda: ts.L1(0.5, center=0.1, weight=SIGNAL.abs()),
    "gaussian": lambda: ts.Gaussian(2.0, center=SIGNAL),
    "elastic_net": lambda: ts.ElasticNet(0.5, 2.0),
    "group_lasso": lambda: ts.GroupLasso(0.5),
    "group_lasso_groups": lambda: ts.GroupLasso(0.5, groups=[0, 0, 1, 1, 2, 2]),
    "nuclear_norm": lambda: ts.NuclearNorm(0.5),
    "grid_tv": lambda: ts.GridTV(0.5),
    "subgradient": lambda: ts.Subgradient(ts.L1(0.5)),
    "box": lambda: ts.Box(-0.2, SIGNAL.abs() + 1),
    "ball": lambda: ts.Ball(2.0, center=0.1),
    "simplex": ts.Simplex,
    "absolute_loss": lambda: ts.AbsoluteLoss(X, Y),
    "quantile_loss": lambda: ts.QuantileLoss(X, Y, quantile=0.7, batch_size=3),
    "hinge_loss": lambda: ts.HingeLoss(X, Y.sign()),
    "row_stream": lambda: ts.AbsoluteLoss(stream=[(X[:4], Y[:4]), (X[4:], Y[4:])], num_data=8),
    "function_term": lambda: ts.FunctionTerm(absolute_sum, soft_threshold),
    "own_term": OwnTerm,
    "edge_tv_weighted": lambda: ts.EdgeTV(EDGES, 0.5, SIGNAL.abs()),
    "edge_tv_coupled": lambda: ts.EdgeTV(EDGES, 0.5, coupled=True),
    "edge_tv_batches": lambda: ts.EdgeTV(EDGES, 0.5, batch_size=2),
    "edge_tv_stream": lambda: ts.EdgeTV(EDGES, 0.5, stream=[EDGES[:, :2], EDGES[:, 2:]]),
}
for method in ("auto", "sweep", "parallel", "exact"):
    TERMS[f"edge_tv_{method}"] = partial(ts.EdgeTV, EDGES, 0.5, method=method)
    for order in (1, 2):
        TERMS[f"edge_tv_{method}_{order}"] = partial(TERMS[f"edge_tv_{method}"], order=order)


def use_term(term):
    is_matrix = isinstance(term, ts.NuclearNorm | ts.GridTV) or getattr(term, "coupled", False)
    start = X[:2].T.contiguous() if is_matrix else SIGNAL
    results = {"value": term(start), "prox": term.prox(start.clone(), 0.3)}
    for momentum in (None, 0.8):
        x = start.clone().requires_grad_()
        sampler = ts.SPLASampler({"x": x}, 0.02, [term], momentum, seed=1)
        results[f"steps with momentum {momentum}"] = take_steps(sampler, 5)
    return results


def used(make):
    """The term with whatever it caches, from both backends."""
    term = make()
    use_term(term)
    with ts.torch_kernels():
        use_term(term)
    return term


def sampled(make):
    """The term with whatever Hamiltonian Monte Carlo makes it cache."""
    term = make()
    ts.sample(quadratic, {"x": SIGNAL}, {"x": term}, num_chains=2, **SHORT)
    return term


for name, make in TERMS.items():
    CASES[f"term_{name}"] = make, use_term
    CASES[f"term_{name}_used"] = partial(used, make), use_term
for name in ("l1", "box", "ball", "simplex", "absolute_loss", "edge_tv_auto", "edge_tv_auto_1"):
    CASES[f"term_{name}_sampled"] = partial(sampled, TERMS[name]), use_term


# Samplers and collectors


def quadratic(sites):
    return (sites["x"] - SIGNAL).square().sum() / 2


def take_steps(sampler, steps=10):
    params = [p for group in sampler.param_groups for p in group["params"]]
    for _ in range(steps):
        sampler.zero_grad()
        sum((p - 1).square().sum() for p in params).backward()
        sampler.step()
    return plain(params)


def use_sampler(sampler):
    return {"params": take_steps(sampler), "steps": sampler.steps, "seed": sampler.seed}


def network():
    return nn.Sequential(nn.Linear(6, 2), nn.Tanh(), nn.Linear(2, 1))


def make_sampler(steps, **options):
    terms = [ts.L1(0.5), ts.EdgeTV(EDGES, 0.5), ts.Box(lower=-1.0)]
    sampler = ts.SPLASampler({"x": SIGNAL.clone().requires_grad_()}, terms=terms, seed=3, **options)
    take_steps(sampler, steps)
    return sampler


SAMPLERS = {
    "numeric": partial(make_sampler, 5, lr=0.02),
    "momentum": partial(make_sampler, 5, lr=0.02, momentum=0.8),
    "auto_in_warmup": partial(make_sampler, 15, warmup_steps=20),
    "auto_after_warmup": partial(make_sampler, 25, warmup_steps=20),
}


def with_collector(make, **options):
    sampler = make()
    collector = sampler.collect(**options)
    take_steps(sampler, 12)
    return sampler, collector


def use_collector(pair):
    sampler, collector = pair
    return use_sampler(sampler) | use_posterior(collector.posterior())


for name, make in SAMPLERS.items():
    CASES[f"sampler_{name}"] = make, use_sampler
    CASES[f"sampler_{name}_collecting"] = lambda make=make: with_collector(make)[0], use_sampler
    CASES[f"collector_{name}"] = partial(with_collector, make), use_collector


@case(use_collector)
def collector_of_a_network():
    net = network()
    sampler = ts.SPLASampler(net.parameters(), terms=[ts.Gaussian()], seed=3, warmup_steps=10)
    collector = sampler.collect(net)
    take_steps(sampler, 20)
    return sampler, collector


@case(use_collector)
def collector_with_a_folder():
    return with_collector(SAMPLERS["numeric"], folder="collected", thin=3)


# Posteriors


def use_posterior(posterior):
    results = {
        "mean": posterior.mean,
        "std": posterior.std,
        "draws": posterior.get_samples(group_by_chain=True),
        "info": posterior.info,
        "repr": repr(posterior),
    }
    if hasattr(posterior, "to_frame"):  # since release 0.2
        site = next(iter(posterior.mean)) if "x" not in posterior.mean else None
        results["frame"] = posterior.to_frame(site).to_dict("split")
        results["diagnostics"] = posterior.diagnostics()
        results["problems"] = posterior.problems()
        results["displays"] = "<table" in posterior._repr_html_()
    posterior.save("again.pt")
    return results | {"saved": ts.Posterior.load("again.pt").mean}


def small_trend(graph=EDGES, y=SIGNAL, **options):
    return ts.trend_filter(graph, y, max_bytes=4000, **SHORT, **options)


@case(use_posterior)
def posterior_trend():
    return ts.trend_filter(EDGES, SIGNAL, 1.0, 0.5, max_bytes=4000, progress=False)


@case(use_posterior)
def posterior_trend_ids():
    import networkx as nx
    import pandas as pd

    graph = nx.Graph(zip("abcdea", "bcdefd", strict=True))
    return small_trend(graph, pd.Series(SIGNAL.numpy(), list("abcdef")), sigma=1.0)


@case(use_posterior)
def posterior_trend_counts():
    counts, prior = (10 * SIGNAL.exp()).round(), torch.distributions.Gamma(2.0, 1.0)
    options = {"likelihood": "poisson", "exposure": 10.0, "covariates": X[:2].T}
    return small_trend(y=counts, lam=prior, **options)


@case(use_posterior)
def posterior_trend_binomial():
    return small_trend(y=(10 * SIGNAL.exp()).round(), lam=1.0, likelihood="binomial", trials=100)


@case(use_posterior)
def posterior_trend_columns():
    return small_trend(y=X[:2].T, sigma=1.0, lam=0.5, order=1)


@case(lambda posterior: [use_posterior(part) for part in posterior.split_by_graph()])
def posterior_trend_batch():
    from torch_geometric.data import Batch, Data

    batch = Batch.from_data_list([Data(edge_index=EDGES, num_nodes=6)] * 2)
    return small_trend(batch, SIGNAL.repeat(2), sigma=1.0, lam=0.5)


@case(use_posterior)
def posterior_sample():
    terms = {"x": [ts.L1(), ts.Box(lower=-1.0)]}
    posterior = ts.sample(quadratic, {"x": SIGNAL}, terms, 10, 2, **SHORT)
    posterior.summary()  # fills its caches
    return posterior


@case(use_posterior)
def posterior_sample_unadjusted():
    return ts.sample(quadratic, {"x": SIGNAL}, {"x": ts.L1()}, 10, 2, lr=0.05, **SHORT)


def model(y):
    x = pyro.sample("x", dist.Laplace(torch.zeros(6), 1.0).to_event(1))
    scale = pyro.sample("scale", dist.LogNormal(0.0, 0.3))
    pyro.sample("y", dist.Normal(x, scale).to_event(1), obs=y)


@case(use_posterior)
def posterior_pyro():
    return torch_spla.pyro.sample(model, SIGNAL, num_samples=10, num_chains=2, **SHORT)


def squared_error(net, batch):
    return (net(batch[0])[:, 0] - batch[1]).square().mean()


def run_module(**options):
    data = [(X, Y)]
    return ts.sample_module(
        network(), squared_error, data, ts.Gaussian(), 20, 2, num_data=8, progress=False, **options
    )


@case(use_posterior)
def posterior_module():
    return run_module()


@case(use_posterior)
def posterior_folder():
    with_collector(SAMPLERS["numeric"], folder="draws", thin=3)
    return ts.Posterior.load("draws")


@case(lambda summary: {"values": summary, "text": str(summary)})
def summary():
    return posterior_sample_unadjusted().summary()


# Pyro's MCMC


def run_mcmc(kernel, **options):
    mcmc = MCMC(kernel, 10, 2, disable_progbar=True, **options)
    mcmc.run(SIGNAL)
    return mcmc


def untraceable_model(y):
    """Release 0.2 could not pickle a running kernel that held a traced model."""
    x = pyro.sample("x", dist.Laplace(torch.zeros(6), 1.0).to_event(1))
    scale = pyro.sample("scale", dist.LogNormal(0.0, 0.3))
    pyro.sample("y", dist.Normal(x + 0 * x.tolist()[0], scale).to_event(1), obs=y)


def new_kernel(model=model, **options):
    return torch_spla.pyro.SPLAKernel(model, terms={"x": ts.L1(0.1)}, max_steps=150, **options)


def use_kernel(kernel):
    """Only the shapes of new draws: a run amplifies a processor's last bits."""
    held = {"info": plain(kernel.info), "transforms": sorted(kernel.transforms)}
    draws = run_mcmc(kernel).get_samples()
    return held | {"shapes": {n: x.shape for n, x in draws.items()}, "thin": kernel.info["thin"]}


@case(use_kernel)
def kernel_fresh():
    return new_kernel(thin=2)


@case(lambda mcmc: {"draws": mcmc.get_samples()} | use_kernel(mcmc.kernel))
def mcmc_finished():
    return run_mcmc(new_kernel(thin=2))


def use_running_kernel(kernel):
    held = {"info": plain(kernel.info), "transforms": sorted(kernel.transforms)}
    params = held["draw"] = kernel.initial_params
    for _ in range(10):
        params = kernel.sample(params)
    moved = {
        n: bool(x.isfinite().all() and (x != held["draw"][n]).any()) for n, x in params.items()
    }
    held |= {"moved": moved, "logs": sorted(kernel.logging()), "ends": sorted(kernel.diagnostics())}
    kernel.cleanup()
    return held


def running(kernel, *args):
    kernel.setup(1, *args)
    for _ in range(3):
        kernel.initial_params = kernel.sample(kernel.initial_params)
    return kernel


def with_potential(**options):
    kernel = torch_spla.pyro.SPLAKernel(
        potential_fn=quadratic, terms={"x": ts.Box(lower=-1.0)}, thin=2, max_steps=150, **options
    )
    kernel.initial_params = {"x": SIGNAL.clone()}
    return kernel


for name, options in {"": {}, "_unadjusted": {"lr": 0.02}}.items():
    CASES[f"kernel_running{name}"] = (
        lambda options=options: running(new_kernel(untraceable_model, thin=2, **options), SIGNAL),
        use_running_kernel,
    )
    CASES[f"kernel_running_potential{name}"] = (
        lambda options=options: running(with_potential(**options)),
        use_running_kernel,
    )


# Exceptions, the theory's records, and what the readers return


def use_error(error):
    posterior = getattr(error, "posterior", None)
    return {"type": type(error).__name__, "text": str(error), "mean": posterior and posterior.mean}


def raised(kind, function, *args, **options):
    try:
        function(*args, **options)
    except kind as error:
        return error
    raise AssertionError("nothing was raised")


@case(use_error)
def error_divergence():
    x = SIGNAL.clone().requires_grad_()
    sample = ts.SPLASampler({"x": x}, 1e3, seed=0).sample
    return raised(ts.DivergenceError, sample, lambda: x.square().sum(), 100, progress=False)


@case(use_error)
def error_data():
    return raised(errors.DataError, small_trend, lam=1.0, likelihood="poisson")


@case(use_error)
def error_improper():
    y = torch.cat([SIGNAL, torch.tensor([torch.nan])])
    return raised(errors.ImproperPosteriorError, ts.trend_filter, EDGES, y, 1.0, 1.0)


CASES["warning_sampling"] = lambda: ts.SamplingWarning("text"), use_error
CASES["warning_performance"] = lambda: ts.PerformanceWarning("text"), use_error


@case(lambda guarantees: {name: getattr(guarantees, name) for name in ("d", "L", "C", "alpha")})
def theory_guarantees():
    return ts.theory.Guarantees(d=3, L=2.0, C=1.0, initial_w2=1.0, alpha=0.5)


@case(lambda plan: [plan.lr, plan.steps])
def theory_plan():
    return ts.theory.Plan(0.1, 20)


def fields(*names):
    return lambda record: {name: getattr(record, name) for name in names}


@case(fields("ids", "edge_index", "edge_weight", "notes"))
def file_edges():
    Path("edges.csv").write_text("source,target,weight\na,b,1\nb,c,2\n")
    return files.read_edges("edges.csv", weight="weight")


@case(fields("ids", "values", "name", "sigma", "coordinates", "notes"))
def file_signal():
    Path("signal.csv").write_text("id,value\nc,0.5\na,2.5\n")
    return files.read_signal("signal.csv")


@case(fields("ids", "edge_index", "edge_weight", "y", "sigma", "notes"))
def file_problem():
    return files.join(file_edges(), file_signal())


@case(lambda pair: fields("ids", "edge_index", "y")(files.join(*pair)))
def file_edges_and_signal():
    return file_edges(), file_signal()


@case(fields("ids", "edge_index", "edge_weight", "num_nodes"))
def file_graph():
    file_edges()
    return files.read_graph("edges.csv", weight="weight")


def outcome(name, way):
    """Loads a case from an unpacked archive in the working folder, and uses it."""
    thing = LOADERS[way](Path(f"{name}.{way}").read_bytes())
    torch.manual_seed(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.SamplingWarning)  # the runs are short
        return plain(CASES[name][1](thing))


def anonymous(member):
    member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
    return member


@mock.patch.object(Path, "absolute", lambda path: path)  # so that folders of draws can be moved
def record(archive):
    """Leaves out, and reports, what this release cannot make, pickle or use again."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    os.chdir(tempfile.mkdtemp())
    with tarfile.open(archive, "w:xz") as tar:
        for name, (make, _) in CASES.items():
            torch.manual_seed(0)
            try:
                thing = make()
                Path(f"{name}.pickle").write_bytes(pickle.dumps(thing))
                torch.save(thing, f"{name}.torch")
                torch.save({way: outcome(name, way) for way in LOADERS}, f"{name}.expected")
            except Exception as error:
                print(f"left out {name}: {error!r:.150}", flush=True)
                continue
            for ending in (*LOADERS, "expected"):
                tar.add(f"{name}.{ending}", filter=anonymous)
        for folder in filter(Path.is_dir, Path().iterdir()):
            tar.add(folder, filter=anonymous)


if __name__ == "__main__":
    from tests.data import pickled  # so that the pickles do not name __main__

    pickled.record(Path(sys.argv[1]).resolve() / "pickles.tar.xz")
