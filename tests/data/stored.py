"""A small file of each format in docs/formats.md, and what each must do once it is loaded.

`python -m tests.data.stored FOLDER`, run with a release's code, writes them to the new FOLDER.
"""

import os
import sys
import warnings
from functools import partial

import torch

import torch_spla as ts
from tests.data import pickled


def resume(file, **options):
    saved = torch.load(file)
    sampler = pickled.make_sampler(0, **options)
    sampler.param_groups[0]["params"][0].data.copy_(saved["x"])
    collector = sampler.collect()
    sampler.load_state_dict(saved["sampler"])
    collector.load_state_dict(saved["collector"])
    return pickled.use_collector((sampler, collector))


def reopen(path):
    return pickled.use_posterior(ts.Posterior.load(path))


def add_to_folder(folder):
    return pickled.run_module(folder=folder).get_samples(group_by_chain=True)["0.weight"].shape


SAMPLERS = {"numeric.pt": {"lr": 0.02, "momentum": 0.8}, "auto.pt": {"warmup_steps": 15}}
USES = {
    **{file: partial(resume, file, **options) for file, options in SAMPLERS.items()},
    "posterior.pt": partial(reopen, "posterior.pt"),
    "draws": partial(reopen, "draws"),
    "more draws": partial(add_to_folder, "draws"),
}


def outcome(name):
    """Uses a file of the working folder."""
    torch.manual_seed(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.SamplingWarning)  # the runs are short
        return pickled.plain(USES[name]())


def record():
    torch.manual_seed(0)
    for file, options in SAMPLERS.items():
        sampler, collector = pickled.with_collector(partial(pickled.make_sampler, 0, **options))
        x = sampler.param_groups[0]["params"][0].detach()
        torch.save(
            {"x": x, "sampler": sampler.state_dict(), "collector": collector.state_dict()}, file
        )
    pickled.posterior_trend_counts().save("posterior.pt")
    pickled.run_module(folder="draws")
    written = set(os.listdir("draws"))
    torch.save({name: outcome(name) for name in USES}, "expected.pt")
    for extra in set(os.listdir("draws")) - written:
        os.remove(f"draws/{extra}")
    os.remove("again.pt")


if __name__ == "__main__":
    os.mkdir(sys.argv[1])
    os.chdir(sys.argv[1])
    record()
