"""Building generated code with the machine's C++ compiler. It is kept for the process only."""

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
from typing import Any

import torch

from .formulas import BINARY_FUNCTIONS, UNARY_FUNCTIONS

LANES = 4  # as in prelude.h
# -O2 takes twice as long to compile, and the loops are vectors already.
_FLAGS = "-std=c++14 -O1 -fexpensive-optimizations -ffp-contract=fast -fno-math-errno -w"
_FLAGS += " -fno-exceptions -fno-tree-pta -pipe -fPIC -shared"
_TICK_SECONDS = 0.2
_built: dict[str, Any] = {}


class NotCompiled(Exception):
    """The message says why."""


def _command() -> list[str]:
    chosen = shlex.split(os.environ.get("CXX", ""))
    for words in [chosen] if chosen else [["c++"], ["g++"], ["clang++"]]:
        if shutil.which(words[0]):
            return words
    raise NotCompiled("no C++ compiler was found")


def _has_avx2() -> bool:
    return torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")


@functools.cache
def _vector_library() -> Any:
    """glibc's functions of four doubles at once, if there are any."""
    with contextlib.suppress(OSError):
        return ctypes.CDLL("libmvec.so.1") if sys.platform == "linux" and _has_avx2() else None
    return None


@functools.cache
def _prelude() -> str:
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


def _run_compiler(folder: Path, command: list[str], tick: Callable[[], Any]) -> None:
    flags = _FLAGS.split() + ["-mavx2", "-mfma"] * _has_avx2()
    libraries = ["-nodefaultlibs", "-lm", "-lc"] if sys.platform == "linux" else []
    libraries += ["-l:libmvec.so.1"] * (_vector_library() is not None)
    words = [*command, *flags, "model.cpp", "-o", "model.so", *libraries]
    pipes: Any = {
        "stdin": subprocess.DEVNULL,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.STDOUT,
    }
    with subprocess.Popen(words, cwd=folder, errors="replace", **pipes) as process:
        try:
            while True:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    said = process.communicate(timeout=_TICK_SECONDS)[0]
                    break
                tick()
        finally:
            process.kill()
    if process.returncode:
        errors = [line for line in said.splitlines() if "error" in line] or [said.strip()]
        raise NotCompiled(f"the C++ compiler failed: {errors[0][:200]}")


def build(entry: str, waiting: Callable[[], Any]) -> Any:
    """The function `run` of `entry`. `waiting()` opens a progress bar, if there is a wait."""
    command = _command()
    if entry not in _built:
        try:
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name, waiting() as bar:
                (Path(name) / "model.cpp").write_text(_prelude() + entry, encoding="utf-8")
                _run_compiler(Path(name), command, bar.update)
                function = ctypes.CDLL(str(Path(name) / "model.so")).run
        except OSError as error:
            raise NotCompiled(f"the compiled code could not be built or loaded: {error}") from None
        function.argtypes, function.restype = [ctypes.c_int64] * 3 + [ctypes.c_void_p] * 5, None
        _built[entry] = function
    return _built[entry]
