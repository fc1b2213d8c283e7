"""The choice of a C++ compiler and of its flags. An odd `CXX` works or is declined."""

import math
import shlex
import shutil
import sys

import numpy as np
import pytest
from tqdm import tqdm

from torch_spla.tracing import compiler
from torch_spla.tracing.compiler import NotCompiled

pytestmark = pytest.mark.skipif(
    not shutil.which("c++") or sys.platform == "win32", reason="needs a C++ compiler and a shell"
)
CODE = """
extern "C" void run(Index, Index, Index, const double *x, double *out) {
  out[0] = v_exp(all(x[0]))[3];
  out[1] = x[1] != x[1];
}
"""


@pytest.fixture(autouse=True)
def empty_caches(monkeypatch):
    monkeypatch.setattr(compiler, "_built", {})
    monkeypatch.setattr(compiler, "_accepted", {})


def assert_builds(code=CODE):
    x, out = np.array([1.0, math.nan]), np.zeros(2)
    run = compiler.build(code, lambda: tqdm(disable=True))
    run(0, 0, 0, x.ctypes.data, out.ctypes.data, 0, 0, 0)
    assert out.tolist() == pytest.approx([math.e, 1.0])


def script(path, body):
    """A program that logs its arguments, a line for each call, and then runs `body`."""
    log = path.with_suffix(".log")
    path.write_text(f'#!/bin/sh\necho "$@" >> {shlex.quote(str(log))}\n{body}\n')
    path.chmod(0o755)
    return log


@pytest.mark.parametrize("command", ["clang++", "c++ -fvisibility=hidden", "c++ -ffast-math", " "])
def test_a_compiler_builds_whatever_its_own_flags(command, monkeypatch):
    if command == "clang++" and not shutil.which(command):
        pytest.skip("there is no clang++")
    monkeypatch.setenv("CXX", command)
    assert_builds()
    assert sys.float_info.min / 2 > 0  # fast maths would flush this to zero, in the whole process


def test_a_relative_path_with_a_space_and_a_quote(tmp_path, monkeypatch):
    log = script(tmp_path / "o'neil's own ' c++", 'exec c++ "$@"')
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CXX", "./o'neil's own ' c++")
    assert_builds()
    assert log.exists()


def test_a_rejected_flag_is_tried_once(tmp_path, monkeypatch):
    reject = """case "$*" in *-pipe*) echo "error: unknown argument '-pipe'"; exit 1;; esac"""
    log = script(tmp_path / "picky", reject + '\nexec c++ "$@"')
    monkeypatch.setenv("CXX", str(tmp_path / "picky"))
    assert_builds()
    assert_builds(CODE + "// another model")
    calls = log.read_text().splitlines()
    assert ["-pipe" in call for call in calls] == [True] + [False] * (len(calls) - 1)
    assert "-fno-math-errno" in calls[-1]


def test_each_compiler_has_its_own_cache(tmp_path, monkeypatch):
    logs = [script(tmp_path / name, 'exec c++ "$@"') for name in "ab"]
    for name in "ab":
        monkeypatch.setenv("CXX", str(tmp_path / name))
        assert_builds()
    calls = [log.read_text() for log in logs]
    monkeypatch.setenv("CXX", str(tmp_path / "a"))
    assert_builds()
    assert calls == [log.read_text() for log in logs]


@pytest.mark.parametrize(
    ("command", "why"),
    [
        ("/home/o'neil/bin/g++", "no C.. compiler was found at CXX=.*neil"),
        ('c++ "-O2', "no C.. compiler"),
        ("''", "no C.. compiler"),
        ("/", "no C.. compiler"),
        ("false", "failed: exit status 1"),
        ("true", "could not be built or loaded"),
        ("c++ --no-such-flag", "failed: .*no-such-flag"),
        ("c++ -Drun=walk", "could not be built or loaded"),
    ],
)
def test_an_unusable_command_is_declined_with_its_cause(command, why, monkeypatch):
    monkeypatch.setenv("CXX", command)
    with pytest.raises(NotCompiled, match=why):
        assert_builds()


def test_a_compiler_that_hangs_is_given_up(tmp_path, monkeypatch):
    script(tmp_path / "stuck", "exec sleep 60")
    monkeypatch.setenv("CXX", str(tmp_path / "stuck"))
    monkeypatch.setattr(compiler, "_MAX_TICKS", 1)
    with pytest.raises(NotCompiled, match="did not finish"):
        assert_builds()
