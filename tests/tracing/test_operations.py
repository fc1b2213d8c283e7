"""Each operation's compiled value and gradient, against autograd. Many share one program."""

import math
import shutil
import subprocess
import sys

import pyro
import pytest
import torch

from tests.tracing.catalogue import DENSITIES, ELEMENTWISE, OPERATIONS, TRANSFORMS
from tests.tracing.test_tracing import by_autograd, compiled, points, tape_of, weighed
from torch_spla.mcmc.layout import Layout
from torch_spla.tracing import source
from torch_spla.tracing.compiled import Compiled
from torch_spla.tracing.compiler import NotCompiled
from torch_spla.tracing.lowering import lower
from torch_spla.tracing.tape import record

pytestmark = pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler")
SIZES = [0, 1e-300, 1e-12, 0.01, 0.25, 0.4999, 0.5, 0.75, 1 - 1e-12, 1, 1.5, 3, 6, 8.99, 9.01]
SIZES += [12.7, 12.8, 19.9, 20.1, 37.3, 300.5]


def side_by_side(functions, x):
    """Each function's name, compiled result and autograd's result.

    Every function has its own copy of the sites. Its value is the gradient in its weight.
    """
    weight = torch.ones(len(next(iter(x.values()))), dtype=torch.float64)
    x = x | {"weight": weight}

    def term(function, *sites):
        result = function(*sites[:-1])
        return sites[-1] * weighed(*(result if isinstance(result, list | tuple) else [result]))

    def loss(sites):
        return sum(term(f, *(sites[f"{n}.{s}"] for s in x)) for n, f in functions.items())

    copies = {f"{name}.{site}": value for name in functions for site, value in x.items()}
    layout, tape = Layout(copies), record(loss, {key: v[0] for key, v in copies.items()})
    found = layout.split(Compiled(tape, 32, 10**9, False)(layout.join(copies))[1])
    for name, function in functions.items():
        expected = by_autograd(lambda *sites, f=function: term(f, *sites), x)[1]
        yield name, {site: found[f"{name}.{site}"] for site in x}, expected


def assert_all_agree(results, rtol, atol):
    wrong = []
    for name, found, expected in results:
        try:
            torch.testing.assert_close(found, expected, rtol=rtol, atol=atol, equal_nan=True)
        except AssertionError as error:
            wrong.append(f"{name}: {error}")
    assert not wrong, "\n".join(wrong)


def test_elementwise_functions_from_tail_to_tail():
    x = torch.tensor([*SIZES, *(-size for size in SIZES[1:])], dtype=torch.float64)[:, None]
    assert_all_agree(side_by_side(ELEMENTWISE, {"x": x}), 1e-7, 1e-12)


def test_special_functions_keep_their_relative_accuracy_far_out():
    names = "log_ndtr erfcx i0e i1e ndtri erfinv digamma trigamma gammainc gammaincc"
    far = [1e-300, 1e-30, 1e-5, 1 - 1e-15, 30.0, 700.0, 1e5, 1e12, 1e100, math.inf, math.nan]
    x = torch.tensor([*far, -30.5, -1e5 + 0.5], dtype=torch.float64)[:, None]
    values = {name: lambda x, f=ELEMENTWISE[name]: f(x.detach()) for name in names.split()}
    assert_all_agree(side_by_side(values, {"x": x}), 1e-8, 1e-300)


@pytest.mark.filterwarnings("ignore:torch.triangular_solve is deprecated")
def test_usual_operations():
    assert_all_agree(side_by_side(OPERATIONS, points(5)), 1e-8, 1e-8)


@pytest.mark.slow
def test_densities_and_transforms():
    with pyro.validation_enabled(False):
        assert_all_agree(side_by_side(DENSITIES | TRANSFORMS, points(2)), 1e-7, 1e-7)


def test_a_singular_solve_or_an_index_out_of_range_is_nan_for_that_chain_alone():
    def loss(m, v):
        return torch.linalg.solve(m, v).sum() + m[0, (v[:1] / 10).long()].sum()

    x = points(4)
    x["m"][1, :, 0], x["v"][2, 0] = 0, 35
    assert compiled(loss, x)[0].isnan().tolist() == [False, True, True, False]


def test_a_long_sort_with_ties_and_nan():
    x = torch.randn(3, 200, dtype=torch.float64).round(decimals=1)
    x[1, ::7] = math.nan
    sorts = {
        "up": lambda x: x.argsort(stable=True),
        "down": lambda x: x.argsort(stable=True, descending=True),
        "first": lambda x: (x.argmax(), x.argmin(), x.cummax(0)[1]),
    }
    assert_all_agree(side_by_side(sorts, {"x": x}), 1e-12, 1e-9)


def test_an_operation_without_a_compiled_form_is_named():
    with pytest.raises(NotCompiled, match="operation linalg_matrix_exp has no"):
        compiled(lambda m, v: m.matrix_exp().sum() + v.sum(), points(1))


def test_a_program_holds_only_the_routines_that_it_needs():
    program = lower(tape_of(lambda m, v: torch.special.log_ndtr(v).sum()))
    code = source.entry_point(program, source.live_instructions(program))
    assert "V v_erfcx(" in code and "cholesky" not in code and "zeta" not in code


@pytest.mark.slow
def test_the_commonest_operations_import_neither_sympy_nor_dynamo():
    program = """
import sys, torch
from torch_spla.tracing import lowering, tape
def loss(sites):
    x = torch.nn.functional.leaky_relu(sites["x"])
    return torch.linalg.solve(x, x.T).norm() + x.cumprod(dim=0).sort()[0].std()
lowering.lower(tape.record(loss, {"x": torch.eye(3) + 1}))
assert not {"sympy", "torch._dynamo"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
