"""Random programs, replayed and compiled, against eager autograd."""

import contextlib
import functools
import os
import random
import shutil
import time
import traceback

import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from tests.tracing.against_autograd import Comparison
from tests.tracing.random_programs import TEMPLATES, random_program
from torch_spla.tracing import linear_models, lowering, simplifier
from torch_spla.tracing.formulas import FORMULAS
from torch_spla.tracing.rules import RULES, reductions
from torch_spla.tracing.tape import Untraceable, record

pytestmark = [
    pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler"),
    pytest.mark.filterwarnings("ignore::UserWarning"),  # torch's, about odd but valid programs
]
SECONDS = float(os.environ.get("TORCH_SPLA_FUZZ_SECONDS", 0))
PROGRAMS_PER_BUILD = 25


@pytest.fixture(autouse=True)
def float64():
    previous = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(previous)


def programs_of(seed):
    rng = random.Random(seed)
    return [random_program(rng) for _ in range(PROGRAMS_PER_BUILD)]


@functools.cache
def one_program_per_template():
    return [random_program(random.Random(template), template) for template in TEMPLATES]


def test_every_supported_operation_is_generated():
    reached = set()
    for program in one_program_per_template():
        with contextlib.suppress(Untraceable):
            tape = record(program.loss, program.chain(0))
            reached.update(operation.name.removesuffix("_") for operation in tape.operations)
    supported = {*FORMULAS, *RULES, *lowering._MOVES, *lowering._COPIES}
    operators = {name for name in supported if hasattr(torch.ops.aten, name)}
    missing = operators - reached
    assert not missing, f"add templates to random_programs.py that reach {sorted(missing)}"


@pytest.mark.slow
def test_each_template_matches_autograd():
    faults = Comparison().faults(one_program_per_template())
    assert not faults, "\n\n".join(faults)


def test_random_programs_match_autograd_and_are_seldom_refused():
    comparison = Comparison()

    @settings(max_examples=2, phases=[Phase.generate])  # `faults` shrinks the programs itself
    @given(st.integers(0, 2**32))
    def check(seed):
        faults = comparison.faults(programs_of(seed))
        assert not faults, "\n\n".join(faults)

    check()
    assert comparison.refusals.total() < 0.15 * comparison.programs, comparison.refusals


def test_random_programs_match_autograd_when_short_sums_are_simplified_too(monkeypatch):
    monkeypatch.setattr(simplifier, "_LONG", 2)
    monkeypatch.setattr(reductions, "_REUSED_WEIGHTS", 2)
    monkeypatch.setattr(linear_models, "MIN_SAVING", 0)
    faults = Comparison().faults(programs_of(0))
    assert not faults, "\n\n".join(faults)


@pytest.mark.skipif(not SECONDS, reason="TORCH_SPLA_FUZZ_SECONDS is not set")
def test_long_run():
    comparison, count, end = Comparison(), 0, time.monotonic() + SECONDS
    while time.monotonic() < end:
        seed = random.SystemRandom().getrandbits(32)
        try:
            faults = comparison.faults(programs_of(seed))
        except Exception:  # a crash must not end the search
            faults = [traceback.format_exc(-3)]
        for fault in faults:
            count += 1
            print(f"\nFAULT in programs_of({seed}), {fault}", flush=True)
    print(
        f"\n{comparison.programs} programs, {count} faults, {comparison.refusals.total()} refusals"
    )
    for reason, times in comparison.refusals.most_common():
        print(f"{times:6} {reason}")
    assert not count
