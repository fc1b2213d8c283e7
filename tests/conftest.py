import contextlib
import os
import signal
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

from torch_spla import torch_kernels

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def one_thread_and_a_seed():
    """Workers share the cores, and no test may depend on another's random numbers."""
    torch.set_num_threads(1)
    torch.manual_seed(0)


@pytest.fixture(autouse=True, scope="session")
def ctrl_c_raises():
    """A shell starts a background job with SIGINT ignored."""
    with contextlib.suppress(ValueError):  # not the main thread
        signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(params=["numba", "torch"])
def backend(request):
    with torch_kernels() if request.param == "torch" else contextlib.nullcontext():
        yield request.param


@pytest.fixture
def data_folder():
    """Third-party data sets that are not shipped: see docs/benchmarks.md."""
    if "TORCH_SPLA_DATA" not in os.environ:
        pytest.skip("TORCH_SPLA_DATA is not set")
    return Path(os.environ["TORCH_SPLA_DATA"])
