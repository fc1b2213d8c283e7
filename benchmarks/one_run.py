"""One call of `trend_filter` in a process of its own, for its peak memory. Any release runs it."""

import json
import sys
import time
from pathlib import Path

import numpy as np
import torch

from torch_spla import trend_filter


def peak_bytes():
    """The peak memory of this process. Not `ru_maxrss`, which starts from the parent's."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024


def main(folder, lam, rank, ranks):
    edges, options = np.load(f"{folder}/edges.npy"), {}
    if ranks > 1:
        torch.set_num_threads(max(torch.get_num_threads() // ranks, 1))
        torch.distributed.init_process_group("gloo", f"file://{folder}/store", None, ranks, rank)
        options["group"] = torch.distributed.group.WORLD
    pairs = np.random.default_rng(0).permutation(40_000).reshape(2, -1)
    trend_filter(pairs, torch.zeros(40_000), 1.0, 1.0, progress=False)  # loads the kernels
    y = torch.randn(int(edges.max()) + 1, generator=torch.Generator().manual_seed(0))
    began = time.perf_counter()
    posterior = trend_filter(edges, y, 1.0, lam, progress=False, **options)
    seconds, diagnostics = time.perf_counter() - began, posterior.diagnostics()["x"]
    peak = peak_bytes()
    report = {"seconds": seconds, "peak": peak, "bias": float(diagnostics["bias"].nanmean())}
    report["steps"] = posterior.info["steps"] + posterior.info["warmup_steps"]
    print(json.dumps(report | {"mean_error": float((1 / diagnostics["ess"]).mean().sqrt())}))


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]), int(sys.argv[3]), int(sys.argv[4]))
