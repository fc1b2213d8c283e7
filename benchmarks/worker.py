"""A module's functions, called in a process of their own that computes on one thread.

It needs only the standard library, so the process may be of another environment.
"""

import contextlib
import functools
import importlib
import os
import pickle
import subprocess
import sys
from pathlib import Path

# PJRT_NPROC is the size of XLA's pool of threads.
ONE_THREAD = dict.fromkeys(
    (
        "OMP_NUM_THREADS",
        "MKL_NUM_THREADS",
        "OPENBLAS_NUM_THREADS",
        "PJRT_NPROC",
        "RAYON_NUM_THREADS",
    ),
    "1",
) | {"XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false", "JAX_PLATFORMS": "cpu"}


def _send(value, pipe):
    pickle.dump(value, pipe)
    pipe.flush()


def _call(process, module, function, *args):
    _send((function, args), process.stdin)
    try:
        return pickle.load(process.stdout)
    except EOFError:
        raise SystemExit(f"benchmarks.{module}.{function} failed; its error is above") from None


@contextlib.contextmanager
def worker(module, python=sys.executable):
    """Yields `call(function_name, *args)`, for the functions of `benchmarks.<module>`."""
    with subprocess.Popen(
        [python, "-m", "benchmarks.worker", module],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        cwd=Path(__file__).parents[1],
        env=os.environ | ONE_THREAD,
    ) as process:
        try:
            yield functools.partial(_call, process, module)
        except BaseException:
            process.kill()
            raise


def _serve(name):
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that what a library prints does not get into an answer
    module = importlib.import_module(f"benchmarks.{name}")
    while sys.stdin.buffer.peek(1):
        function, args = pickle.load(sys.stdin.buffer)
        _send(getattr(module, function)(*args), answers)


if __name__ == "__main__":
    _serve(sys.argv[1])
