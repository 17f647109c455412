"""The equations and the Jacobian that sympy shows are those that the compiled module computes."""

import math

import numpy as np
import pytest
import sympy as sp
from pytest import approx

import epigen
from epigen import specs
from epigen.analysis.symbolic.symbols import Stratum, shown_name
from epigen.dsl.ir.arrays import dense

from .random_models import random_model

PAST = 7.0  # the value of everything that is delayed
OPERATIONS = {
    sp.Add: lambda *terms: math.fsum(terms),
    sp.Mul: lambda *factors: math.prod(factors) if all(factors) else 0.0,
    sp.Pow: lambda base, power: base**power if base or power >= 0 else math.inf,
}


class Reader:
    """Evaluates sympy's expressions at a random state, as a reader of them would."""

    def __init__(self, model, share_of_run):
        plan, _ = model._plans.choose(None, None)
        self.model = plan.model
        clock = model._model.clock
        self.t = clock.start + share_of_run * (clock.end - clock.start)
        inputs = plan.inputs((), clock.end)
        self.kernel = plan.kernel(inputs.packed.p.copy(), inputs.packed.index)
        assert type(self.kernel).__name__ == "Kernel"
        self.kernel.w[plan.program.regions["past"]] = PAST
        self.people = plan.program.compartments
        self.y = np.random.default_rng(1).uniform(50, 400, self.model.state_size)
        self.y[self.people :] = PAST  # the hidden states, which hold the past of a distributed delay
        self.names = {shown_name(name): name for name in inputs.evaluator.values}
        self.names |= {shown_name(name): name for name in self.model.offsets}
        self.constants = inputs.evaluator.values

    def array(self, shown, y):
        name = self.names[shown]
        if name in self.model.offsets:
            return y[self.model.offsets[name]].reshape(self.model.shape(name))
        return dense(self.constants[name])[..., 0]

    def value(self, expr, y, indices):
        if expr in indices:
            return indices[expr]
        if expr.is_number:
            return float(expr)
        if isinstance(expr, sp.Indexed):
            shown = expr.base.label.name
            dims = self.model.dims_of(self.names[shown])
            at = [
                self.model.dims[dim].index(sub.name)
                if isinstance(sub, Stratum)
                else round(self.value(sub, y, indices)) - 1
                for sub, dim in zip(expr.indices, dims, strict=True)
            ]
            return float(self.array(shown, y)[tuple(at)])
        if isinstance(expr, sp.Symbol):
            return self.t if expr.name == "t" else self.element(expr.name, y)
        if isinstance(expr, sp.Sum | sp.Product):
            *inner, (index, first, last) = expr.limits
            body = expr.func(expr.function, *inner) if inner else expr.function
            terms = [self.value(body, y, {**indices, index: at}) for at in range(first, last + 1)]
            return math.fsum(terms) if isinstance(expr, sp.Sum) else math.prod(terms)
        if isinstance(expr, sp.Piecewise):
            taken = next(piece for piece, test in expr.args if self.value(test, y, indices))
            return self.value(taken, y, indices)
        if expr.func.__name__ == "delay":
            return PAST
        if expr.func.__name__ == "walk":  # which stays at 0 until it is drawn or estimated
            return 0.0
        values = [self.value(arg, y, indices) for arg in expr.args]
        if expr.func in OPERATIONS:
            return OPERATIONS[expr.func](*values)
        if isinstance(expr, sp.logic.boolalg.BooleanAtom):
            return bool(expr)
        if isinstance(expr, sp.core.relational.Relational):
            return bool(expr.func(*(sp.Float(value) for value in values)))
        result = expr.func(*values)
        return bool(result) if isinstance(expr, sp.logic.boolalg.Boolean) else float(result)

    def element(self, symbol, y):
        shown, bracket, labels = symbol.partition("[")
        name = self.names[shown]
        at = self.model.element_names(name).index(name + bracket + labels)
        return float(self.array(shown, y).ravel()[at])

    def jacobian(self):
        columns = np.empty((len(self.y), len(self.y)))
        self.kernel.jacobian(self.t, self.y, columns)
        return columns.T[: self.people, : self.people]


def check_equations(model, reader):
    """For the first, a middle and the last stratum of each compartment: the rate, and one derivative."""
    rates = reader.kernel.rhs(reader.t, reader.y).copy()
    direction = np.zeros_like(reader.y)
    direction[: reader.people] = np.random.default_rng(2).uniform(-1, 1, reader.people)
    derivatives = reader.jacobian() @ direction[: reader.people]
    for shown, rate in model.equations().items():
        state = reader.model.quantities[reader.names[shown]]
        size = reader.model.size(state.name)
        symbols = [sp.Symbol(shown_name(index.name), integer=True) for index in state.indices]
        for flat in {0, size // 2, size - 1}:
            stratum = np.unravel_index(flat, reader.model.shape(state.name))
            indices = {symbol: int(at) + 1 for symbol, at in zip(symbols, stratum, strict=True)}
            down, here, up = (reader.value(rate, reader.y + h * direction, indices) for h in (-1e-3, 0, 1e-3))
            position = reader.model.offsets[state.name].start + flat
            assert rates[position] == approx(here, rel=1e-10, abs=1e-10), (shown, flat)
            assert derivatives[position] == approx((up - down) / 2e-3, rel=1e-6, abs=1e-7), (shown, flat)


def check_jacobian(model, reader):
    shown = [[reader.value(entry, reader.y, {}) for entry in row] for row in model.jacobian().tolist()]
    assert reader.jacobian() == approx(np.array(shown), rel=1e-9, abs=1e-12)


@pytest.fixture(autouse=True)
def compiled(monkeypatch):
    monkeypatch.setenv("EPIGEN_BACKEND", "cython")


@pytest.mark.parametrize("name", specs.names())
def test_a_bundled_model_computes_what_it_shows(name):
    model = epigen.load(name)
    reader = Reader(model, 0.437)
    check_equations(model, reader)
    if reader.people <= 10:  # sympy takes seconds for a larger matrix
        check_jacobian(model, reader)


@pytest.mark.parametrize("seed", range(3))
def test_a_generated_model_computes_what_it_shows(seed):
    model = epigen.parse(random_model(seed)[0])
    for share_of_run in (0.1, 0.7):
        reader = Reader(model, share_of_run)
        check_equations(model, reader)
    check_jacobian(model, reader)
