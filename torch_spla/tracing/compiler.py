"""Builds generated code with the system's C++ compiler. Results are cached per process."""

import contextlib
import ctypes
import functools
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import torch
from tqdm import tqdm

from .formulas import BINARY_FUNCTIONS, UNARY_FUNCTIONS

# run(start, stop, chains, x, out, constants, tables, scratch); the last five are pointers.
EntryPoint = Callable[[int, int, int, int, int, int, int, int], None]

LANES = 4  # chains per SIMD vector; must match prelude.h
# -O2 takes twice as long to compile, and the loops are already vectorised.
_FLAGS = "-std=c++14 -O1 -fexpensive-optimizations -ffp-contract=fast -fno-math-errno -w"
_FLAGS += " -fno-exceptions -fno-tree-pta -pipe -fPIC -shared"
_TICK_SECONDS = 0.2
_built: dict[str, EntryPoint] = {}  # keyed by source code


class NotCompiled(Exception):
    """The tape was not compiled. The message says why."""


def _command() -> list[str]:
    """The compiler's command line: `$CXX`, or else the first usual compiler on the path."""
    chosen = shlex.split(os.environ.get("CXX", ""))
    for words in [chosen] if chosen else [["c++"], ["g++"], ["clang++"]]:
        if shutil.which(words[0]):
            return words
    raise NotCompiled("no C++ compiler was found")


def _has_avx2() -> bool:
    return torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")


@functools.cache
def _vector_library() -> ctypes.CDLL | None:
    """glibc's vector maths library, libmvec, if it exists and the CPU has AVX2."""
    with contextlib.suppress(OSError):
        return ctypes.CDLL("libmvec.so.1") if sys.platform == "linux" and _has_avx2() else None
    return None


@functools.cache
def _prelude() -> str:
    """prelude.h, with the fastest available definition of each maths function."""
    lines = []
    for name in UNARY_FUNCTIONS + BINARY_FUNCTIONS:
        operands = "ab" if name in BINARY_FUNCTIONS else "a"
        head = f"V v_{name}({','.join(f'V {operand}' for operand in operands)})"
        symbol = f"_ZGVdN4{'v' * len(operands)}_{name}"
        if hasattr(_vector_library(), symbol):
            lines.append(f'{head} __asm__("{symbol}") __attribute__((const));')
        elif name == "sqrt" and _has_avx2():
            lines.append(f"INLINE {head} {{ return __builtin_ia32_sqrtpd256(a); }}")
        else:
            lanes = ",".join(f"{operand}[l]" for operand in operands)
            lines.append(f"static inline {head} {{ EACH(__builtin_{name}({lanes})) }}")
    text = (Path(__file__).parent / "prelude.h").read_text(encoding="utf-8")
    return text.replace("//FUNCTIONS", "\n".join(lines))


def _run_compiler(folder: Path, command: list[str], tick: Callable[[], object]) -> None:
    flags = _FLAGS.split() + ["-mavx2", "-mfma"] * _has_avx2()
    libraries = ["-nodefaultlibs", "-lm", "-lc"] if sys.platform == "linux" else []
    libraries += ["-l:libmvec.so.1"] * (_vector_library() is not None)
    words = [*command, *flags, "model.cpp", "-o", "model.so", *libraries]
    with subprocess.Popen(
        words,
        cwd=folder,
        errors="replace",
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    ) as process:
        try:
            while True:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    output = process.communicate(timeout=_TICK_SECONDS)[0]
                    break
                tick()
        finally:
            process.kill()
    if process.returncode:
        errors = [line for line in output.splitlines() if "error" in line] or [output.strip()]
        raise NotCompiled(f"the C++ compiler failed: {errors[0][:200]}")


def build(code: str, open_bar: Callable[[], tqdm]) -> EntryPoint:
    """Compile and load `code`, and return its function `run`.

    `open_bar` opens a progress bar. It is not called if the code is already cached.
    """
    command = _command()
    if code not in _built:
        try:
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as tmp, open_bar() as bar:
                (Path(tmp) / "model.cpp").write_text(_prelude() + code, encoding="utf-8")
                _run_compiler(Path(tmp), command, bar.update)
                function = ctypes.CDLL(str(Path(tmp) / "model.so")).run
        except OSError as error:
            raise NotCompiled(f"the compiled code could not be built or loaded: {error}") from None
        function.argtypes, function.restype = [ctypes.c_int64] * 3 + [ctypes.c_void_p] * 5, None
        _built[code] = function
    return _built[code]
