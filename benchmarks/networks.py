"""`sample_module` beside an ensemble trained with Adam, on five standard regression sets."""

import math
import multiprocessing
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader

from torch_spla import Gaussian, iter_predictions, sample_module

from .report import duration, table

SETS = ("yacht", "energy", "concrete", "wine", "power")
MEMBERS, STEPS, BATCH, HIDDEN, SPLITS = 4, 5000, 100, 50, 20


class Regressor(nn.Module):
    def __init__(self, features):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(features, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, 1))
        self.log_sigma = nn.Parameter(torch.zeros(()))

    def forward(self, x):
        return self.layers(x)[:, 0], self.log_sigma


def log_density(mean, log_sigma, y):
    return -(((y - mean) * (-log_sigma).exp()) ** 2) / 2 - log_sigma


def loss(net, batch):
    return -log_density(*net(batch[0]), batch[1]).mean()


class Rows:
    """Indexed a batch at a time, which is far quicker than collating rows."""

    def __init__(self, x, y):
        self.x, self.y = x, y

    def __len__(self):
        return len(self.y)

    def __getitems__(self, rows):
        rows = torch.tensor(rows)
        return self.x[rows], self.y[rows]


def _sampled(x, y, test, seed):
    loader = DataLoader(Rows(x, y), BATCH, shuffle=True, collate_fn=tuple)
    build = lambda: Regressor(x.shape[1])  # noqa: E731
    posterior = sample_module(build, loss, loader, Gaussian(1.0), STEPS, seed=seed, progress=False)
    means, log_sigmas = map(
        torch.stack, zip(*iter_predictions(build(), posterior, test), strict=True)
    )
    return means, log_sigmas[:, None], posterior.info["kinetic_temperature"]


def _ensembles(x, y, test):
    """The same prior and a cosine schedule, for a stack of splits in one batched product."""
    torch.manual_seed(0)
    count = len(x) * MEMBERS
    members = [list(Regressor(x.shape[2]).parameters()) for _ in range(count)]
    params = [torch.stack(parts).detach().requires_grad_() for parts in zip(*members, strict=True)]
    log_sigma, w1, b1, w2, b2 = params
    split = torch.arange(count) // MEMBERS

    def predict(inputs):
        return (torch.baddbmm(b1[:, None], inputs, w1.mT).relu() @ w2.mT)[..., 0] + b2

    adam = torch.optim.Adam(params, 0.01, weight_decay=1 / y.shape[1], fused=True)
    for step in range(STEPS):
        rows = split[:, None], torch.randint(y.shape[1], (count, BATCH))
        adam.param_groups[0]["lr"] = 0.005 * (1 + math.cos(math.pi * step / STEPS))
        adam.zero_grad()
        (-log_density(predict(x[rows]), log_sigma[:, None], y[rows]).sum() / BATCH).backward()
        adam.step()
    outputs = (predict(test[split]), log_sigma[:, None])
    return zip(*(output.detach().split(MEMBERS) for output in outputs), strict=True)


def _split(path, index):
    """Standardised by the training rows: their x and y, the test rows', and the unit of y."""
    data = np.load(path)
    x, y = torch.tensor(data["x"]).float(), torch.tensor(data["y"]).float().reshape(-1)
    is_test = torch.zeros(len(y), dtype=torch.bool)
    is_test[data["test"][index].astype(int)] = True
    unit, spread = y[~is_test].std(), x[~is_test].std(0)
    x, y = (x - x[~is_test].mean(0)) / spread.where(spread > 0, 1), (y - y[~is_test].mean()) / unit
    return x[~is_test], y[~is_test], x[is_test], y[is_test], unit


def _score(means, log_sigmas, y, unit):
    mixture = log_density(means, log_sigmas, y).logsumexp(0) - math.log(len(means))
    return float(mixture.mean() - unit.log() - math.log(2 * math.pi) / 2)


def ours(path, index):
    torch.set_num_threads(1)
    *given, y, unit = _split(path, index)
    began = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        means, log_sigmas, heat = _sampled(*given, index)
    return _score(means, log_sigmas, y, unit), time.perf_counter() - began, heat, len(caught)


def theirs(path):
    """The scores of all splits, and the time that one takes alone."""
    torch.set_num_threads(1)
    splits = [_split(path, index) for index in range(SPLITS)]
    *given, y, unit = map(torch.stack, zip(*splits, strict=True))
    splits = zip(_ensembles(*given), y, unit, strict=True)
    scores = [_score(*outputs, *rest) for outputs, *rest in splits]
    began = time.perf_counter()
    _ensembles(*(part[:1] for part in given))
    return scores, time.perf_counter() - began


def _mean(scores):
    return f"{np.mean(scores):.2f} ± {np.std(scores, ddof=1) / len(scores) ** 0.5:.2f}"


def run(options):
    if not options.data:
        return "This needs the data folder."
    rows = []
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for name in [name for name in SETS if name in (options.models or SETS)]:
            path = options.data / "uci" / f"{name}.npz"
            peer = pool.submit(theirs, path)
            scores, seconds, heat, warned = np.array(
                [*pool.map(ours, [path] * SPLITS, range(SPLITS))]
            ).T
            cells = [_mean(scores), duration(np.median(seconds))]
            cells += [_mean(peer.result()[0]), duration(peer.result()[1])]
            rows.append([name, *cells, f"{heat.min():.2f} to {heat.max():.2f}", sum(warned > 0)])
            print(*rows[-1], file=sys.stderr, flush=True)
    header = ["set", "`sample_module`", "time", "Adam ensemble", "time", "kinetic temperature"]
    return table([*header, "splits with a warning"], rows)
