"""Each rule of `real_graph.py` against torch's own complex arithmetic."""

import pytest
import torch
from torch import fx

from unfolded_bdd.numerics import real_graph
from unfolded_bdd.numerics.real_graph import Pair, RealGraph

aten = torch.ops.aten
GENERATOR = torch.Generator().manual_seed(0)


def normal(*shape, dtype=torch.cdouble):
    return torch.randn(shape, dtype=dtype, generator=GENERATOR)


def definite(size):
    root = normal(2, size, size)
    return root @ root.mH + torch.eye(size)


x, y, real = normal(2, 3, 4), normal(2, 3, 4), normal(2, 3, 4, dtype=torch.double)
CASES = [
    (aten.alias.default, x),
    (aten.cat.default, [x, real, y], 1),
    (aten.clone.default, x),
    (aten.contiguous.default, x.mT),
    (aten.detach.default, x),
    (aten.diagonal.default, x, 0, 1, 2),
    (aten.expand.default, x[:1], [5, 3, 4]),
    (aten.flatten.using_ints, x, 1),
    (aten.mT.default, x),
    (aten.mean.dim, x, [1], True),
    (aten.movedim.int, x, 0, 2),
    (aten.neg.default, x),
    (aten.new_zeros.default, x, [2, 5]),
    (aten.permute.default, x, [2, 0, 1]),
    (aten.reshape.default, x.mT, [6, 4]),
    (aten.roll.default, x, [1], [2]),
    (aten.select.int, x, 1, 2),
    (aten.slice.Tensor, x, 2, 1, 3),
    (aten.squeeze.dim, x[:1], 0),
    (aten.stack.default, [x, y], 2),
    (aten.sum.dim_IntList, x, [0, 2]),
    (aten.take_along_dim.default, x, real.argsort(2), 2),
    (aten.transpose.int, x, 0, 1),
    (aten.unbind.int, x, 1),
    (aten.unflatten.int, x, 2, [2, 2]),
    (aten.unsqueeze.default, x, 1),
    (aten.view.default, x, [4, 6]),
    (aten.complex.default, real, real[0, 0]),
    (aten.view_as_complex.default, normal(3, 2, dtype=torch.double)),
    (aten.view_as_real.default, x),
    (aten.real.default, x),
    (aten.imag.default, x),
    (aten.abs.default, x),
    (aten.angle.default, x),
    (aten._conj.default, x),
    (aten.resolve_conj.default, x.conj()),
    (aten.mH.default, x),
    *((op.Tensor, *pair) for op in (aten.add, aten.sub, aten.mul, aten.div)
      for pair in ((x, y), (x, real), (real, y[0]), (x, 2.5))),
    (aten.where.self, real > 0, x, y),
    (aten.where.ScalarOther, real > 0, x, 0.5),
    (aten.to.dtype, x, torch.cfloat),
    (aten.to.dtype, real, torch.cdouble),
    (aten.matmul.default, x, normal(4, 2)),
    (aten.matmul.default, normal(2, 3), y),
    (aten.bmm.default, x, y.mT),
    (aten.linalg_vecdot.default, x, y),
    (aten.linalg_solve_ex.default, definite(3), x),
    (aten.linalg_solve_ex.default, definite(13), normal(2, 13, 2)),
    (aten.exp.default, x),  # it has no rule
]  # fmt: skip
KEYWORDS = [
    (aten.add.Tensor, (x, y), {"alpha": 3}),
    (aten.sub.Tensor, (x, y), {"alpha": 3}),
    (aten.linalg_vecdot.default, (x, y), {"dim": 1}),
    (aten.eye.default, (3,), {"dtype": torch.cdouble}),
]
ALL = [(operation, args, {}) for operation, *args in CASES] + KEYWORDS


def name(operation):
    return operation.__name__.partition(".")[0]


def joined(value):
    if isinstance(value, Pair):
        return torch.complex(value.real, value.imag)
    return [joined(item) for item in value] if isinstance(value, list | tuple) else value


@pytest.mark.parametrize(("operation", "args", "kwargs"), ALL, ids=[name(c[0]) for c in ALL])
def test_a_rule_equals_complex_arithmetic(operation, args, kwargs):
    interpreter = RealGraph(fx.symbolic_trace(torch.nn.Identity()))
    found = joined(interpreter.call_function(operation, real_graph._split(args), kwargs))
    expected = operation(*args, **kwargs)
    if name(operation) == "linalg_solve_ex":
        found, expected = found[0], expected[0]
    torch.testing.assert_close(found, expected)


def test_every_rule_has_a_case():
    assert {name(case[0]) for case in ALL} >= {*real_graph._RULES, *real_graph._LINEAR}
