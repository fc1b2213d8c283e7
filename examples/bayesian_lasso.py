"""The Bayesian lasso of Park and Casella (2008) on the diabetes data. Needs scikit-learn."""

import argparse

import pyro
import pyro.distributions as dist
import torch
from sklearn.datasets import load_diabetes

from torch_spla.pyro import sample

LAM = 0.237


def load_data():
    diabetes = load_diabetes()
    x, y = (torch.tensor(a, dtype=torch.float32) for a in (diabetes.data, diabetes.target))
    return x, y - y.mean()


def model(x, y):
    # p(sigma^2) proportional to 1 / sigma^2 is flat in log sigma, and a masked prior is flat.
    sigma = pyro.sample("log_sigma", dist.Normal(0.0, 1.0).mask(False)).exp()
    beta = pyro.sample("beta", dist.Laplace(0.0, sigma / LAM).expand([x.shape[1]]).to_event(1))
    with pyro.plate("patients", len(y)):
        pyro.sample("y", dist.Normal(x @ beta, sigma), obs=y)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--num-samples", type=int, help="draws a chain (default: as needed)")
    posterior = sample(model, *load_data(), num_samples=parser.parse_args(argv).num_samples)
    print(posterior.summary())
    print(posterior.info["sites"])
    return posterior


if __name__ == "__main__":
    main()
