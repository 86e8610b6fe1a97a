"""Each rule of `real_graph.py` against torch's own complex arithmetic."""

import pytest
import torch
from torch import fx

from unfolded_bdd.runtime import real_graph
from unfolded_bdd.runtime.pairs import Pair
from unfolded_bdd.runtime.real_graph import RealGraph

aten = torch.ops.aten
GENERATOR = torch.Generator().manual_seed(0)


def normal(*shape, dtype=torch.cdouble):
    return torch.randn(shape, dtype=dtype, generator=GENERATOR)


def definite(size):
    root = normal(2, size, size)
    return root @ root.mH + torch.eye(size)


x, y, real = normal(2, 3, 4), normal(2, 3, 4), normal(2, 3, 4, dtype=torch.double)
PLACES = torch.tensor([2, 0])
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
    (aten.cumsum.default, x, 1),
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
    (aten.sgn.default, x * (real > 0)),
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
    (aten.diag_embed.default, x),
    (aten.gather.default, x, 2, real.argsort(2)),
    (aten.index.Tensor, x, [None, PLACES]),
    (aten.index_select.default, x, 1, PLACES),
    (aten.pad.default, x, [0, 2]),
    (aten.unfold.default, x, 2, 2, 1),
    (aten.zeros_like.default, x),
    (aten.conj_physical.default, x),
    (aten.reciprocal.default, 1e200 * x),
    (aten.mul.Tensor, x[:, :1], y),
    (aten.addcmul.default, x, y, y[:1]),
    (aten.lerp.Tensor, x, y, y[0]),
    *((op.dim, torch.complex(real.relu(), x.real.relu()), 0) for op in (aten.all, aten.any)),
    (aten.index_add.default, x, 1, PLACES, y[:, :2]),
    (aten.index_copy.default, x, 1, PLACES, y[:, :2]),
    (aten.index_copy_.default, x.clone(), 1, PLACES, y[:, :2]),
    (aten.scatter_add_.default, x.clone(), 2, real.argsort(2) // 2, y),
    (aten.matmul.default, normal(2, 40, 30), normal(30, 20)),  # these go to a library
    (aten.matmul.default, normal(2, 4, 900), normal(2, 900, 3)),
    (aten.matmul.default, normal(20, 30), normal(2, 30, 40)),
    (aten.matmul.default, normal(40, 30).real, normal(2, 30, 40).real),
    (aten.matmul.default, real, real[0, 0]),
    (aten.bmm.default, real, real.mT),
    (aten.baddbmm.default, real[..., :1], real, real.mT),
    (aten.exp.default, x),  # it has no rule
]  # fmt: skip
KEYWORDS = [
    (aten.add.Tensor, (x, y), {"alpha": 3}),
    (aten.sub.Tensor, (x, y), {"alpha": 3}),
    (aten.linalg_vecdot.default, (x, y), {"dim": 1}),
    (aten.addcmul.default, (x, y, y), {"value": -2}),
    (aten.addmm.default, (real[0, :, 0], real[0], real[1].mT), {"alpha": 0.4}),
    *((aten.fft_fftfreq.default, (size,), {"dtype": torch.double}) for size in (1, 5, 8)),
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


@pytest.mark.parametrize("axis", [1, -1])
def test_what_is_only_moved_or_scaled_keeps_its_value(axis):
    call = RealGraph(fx.symbolic_trace(torch.nn.Identity())).call_function
    given = call(aten.view_as_complex.default, (torch.view_as_real(x),), {})
    older = call(aten.slice.Tensor, (given, axis, 0, -1), {})
    pushed = call(aten.cat.default, ([real_graph._split(y), older], axis), {})
    expected = torch.cat([y, x.narrow(axis, 0, x.shape[axis] - 1)], axis)
    assert torch.equal(joined(pushed), expected)
    assert torch.equal(pushed.interleaved, torch.view_as_real(expected))
    other = call(aten.view_as_complex.default, (torch.view_as_real(y),), {})
    chosen = call(aten.where.self, (real[:, :1] > 0, given, other), {})
    assert torch.equal(chosen.interleaved, torch.view_as_real(x.where(real[:, :1] > 0, y)))
    factor = call(aten.neg.default, (call(aten.to.dtype, (real, torch.cdouble), {}),), {})
    torch.testing.assert_close(joined(call(aten.mul.Tensor, (factor, given), {})), -real * x)


def test_every_rule_has_a_case():
    assert {name(case[0]) for case in ALL} >= {*real_graph._RULES, *real_graph._LINEAR}
