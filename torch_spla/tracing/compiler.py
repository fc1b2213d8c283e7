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
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from tqdm import tqdm

from .formulas import BINARY_FUNCTIONS, UNARY_FUNCTIONS

# run(start, stop, chains, x, out, constants, tables, scratch); the last five are pointers.
EntryPoint = Callable[[int, int, int, int, int, int, int, int], None]
Command = tuple[str, ...]  # the absolute path of a compiler, and its own arguments
OpenBar = Callable[[], tqdm]

LANES = 4  # chains per SIMD vector; must match prelude.h
# These follow any flags in `CXX`, and so override them. Fast maths would lose NaNs and infinities.
# -O2 takes twice as long to compile, and the loops are already vectorised.
_FLAGS = (
    *("-std=c++14", "-O1", "-fno-fast-math", "-fno-unsafe-math-optimizations"),
    *("-fvisibility=default", "-w", "-fPIC", "-shared"),
)
# These only save time, so a compiler may reject them, as clang does -fno-tree-pta.
_OPTIONAL_FLAGS = (
    *("-fexpensive-optimizations", "-ffp-contract=fast", "-fno-math-errno"),
    *("-fno-exceptions", "-fno-tree-pta", "-pipe"),
)
_TICK_SECONDS = 0.2
_MAX_TICKS = 3000  # ten minutes, after which a compiler is taken to hang
_accepted: dict[Command, Sequence[str]] = {}  # the optional flags that a compiler has not rejected
_built: dict[tuple[Command, str], Callable[..., None]] = {}  # keyed by compiler and source code


class NotCompiled(Exception):
    """The tape was not compiled. The message says why."""


def _command() -> Command:
    """The compiler's command line: `$CXX`, or else the first usual compiler on the path."""
    chosen = os.environ.get("CXX", "").strip()
    candidates = [["c++"], ["g++"], ["clang++"]]
    if chosen:
        candidates = [[chosen]]  # a path may hold spaces and quotes
        with contextlib.suppress(ValueError):  # unbalanced quotes
            candidates.append(shlex.split(chosen))
    for program, *arguments in candidates:
        if path := shutil.which(program):
            return (os.path.abspath(path), *arguments)
    raise NotCompiled("no C++ compiler was found" + f" at CXX={chosen!r}" * bool(chosen))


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


def _run_compiler(
    folder: Path, command: Command, optional: Sequence[str], tick: Callable[[], object]
) -> str | None:
    """Build model.cpp into model.so. Returns the compiler's errors, or None if it succeeds."""
    flags = [*_FLAGS, *optional] + ["-mavx2", "-mfma"] * _has_avx2()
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
            for _ in range(_MAX_TICKS):
                with contextlib.suppress(subprocess.TimeoutExpired):
                    output = process.communicate(timeout=_TICK_SECONDS)[0]
                    break
                tick()
            else:
                return "it did not finish"
        finally:
            process.kill()
    if not process.returncode:
        return None
    errors = "\n".join(line for line in output.splitlines() if "error" in line)
    return errors or output.strip() or f"exit status {process.returncode}"


def _compile(folder: Path, command: Command, tick: Callable[[], object]) -> None:
    """Run the compiler, and again without any optional flags that its errors name.

    The first build is the probe: a compiler rejects a flag before it reads the source.
    """
    optional = _accepted.get(command, _OPTIONAL_FLAGS)
    while errors := _run_compiler(folder, command, optional, tick):
        others = [flag for flag in optional if flag not in errors]
        if len(others) == len(optional):
            raise NotCompiled(f"the C++ compiler failed: {errors.splitlines()[0][:200]}")
        optional = _accepted[command] = others


def load(
    source: str, num_integers: int, num_pointers: int, open_bar: OpenBar
) -> Callable[..., None]:
    """Compile and load `source`, and return its function `run` of integers and then pointers.

    `open_bar` opens a progress bar. It is not called if the code is already cached.
    """
    command = _command()
    if (command, source) not in _built:
        try:
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as tmp, open_bar() as bar:
                (Path(tmp) / "model.cpp").write_text(source, encoding="utf-8")
                _compile(Path(tmp), command, bar.update)
                function = ctypes.CDLL(str(Path(tmp) / "model.so")).run
        except (OSError, AttributeError) as error:  # the latter if `run` is not exported
            raise NotCompiled(f"the compiled code could not be built or loaded: {error}") from None
        function.argtypes = [ctypes.c_int64] * num_integers + [ctypes.c_void_p] * num_pointers
        function.restype = None
        _built[command, source] = function
    return _built[command, source]


def build(code: str, open_bar: OpenBar) -> EntryPoint:
    """`load` a model's generated code."""
    return load(_prelude() + code, 3, 5, open_bar)
