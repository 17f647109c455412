"""The next-generation matrix F V^-1 in numbers. For a large model it is never formed."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, SuperLU, eigs, splu

from ...dsl.evaluation.linear import Linearisation
from ...dsl.ir.arrays import Floats, Ints
from ...dsl.ir.dependencies import definitions, followers
from ...dsl.ir.expr import walk
from ...dsl.ir.functions import COMPARISONS
from ...dsl.ir.model import Flow, Model
from ...grammar.errors import RunError
from .infection import Infection, source_of, target_of
from .states import Mask, Matrix, positions, reached, stratum_totals, written_dims
from .tolerances import NEGLIGIBLE, ROUNDING, TINY, TRACE

_DENSE_ENTRIES = 300
_DENSE_STATES = 400


def other_flows(model: Model, infection: Infection) -> list[Flow]:
    """Return the flows of V: all that touch an infected compartment and are not new infections."""
    infected = set(infection.infected)
    touching = [flow for flow in model.flows if source_of(flow) in infected or target_of(flow) in infected]
    return [flow for flow in touching if flow not in infection.infections]


def strata_dims(model: Model, infection: Infection) -> tuple[str, ...]:
    """Return the dimensions of a first case, which are those of the first stratified way in."""
    each = (written_dims(model, flow.target.name) for flow in infection.infections if flow.target)
    return next(filter(None, each), ())


def _occupied(model: Model, infection: Infection, y: Floats, name: str) -> Mask:
    """Mark each element of a compartment whose stratum holds anyone. A strain is no stratum of people."""
    dims = written_dims(model, name)
    hosts = [model.dims_of(q.name) for q in model.of_kind("compartment") if q.name not in infection.absent]
    depths = [depth for depth in range(len(dims) + 1) if any(own[:depth] == dims[:depth] for own in hosts)]
    people = stratum_totals(model, y, name, max(depths, default=0))
    return np.asarray((people > 0) | ~np.any(people))


def switches_with_infection(model: Model, infection: Infection) -> bool:
    """Tell whether a rate has a condition on the infected, such as the guard `if I > 0`."""
    moving = followers(model, infection.infected)
    rates = [flow.rate for flow in model.flows]
    lets = definitions(model, {name for rate in rates for name in rate.names})
    return any(
        getattr(node, "function", "") in COMPARISONS and not moving.isdisjoint(node.names)
        for node in walk(*rates, *(model.quantities[name].expr for name in lets))
    )


def with_trace(model: Model, infection: Infection, y: Floats, share: float = TRACE) -> Floats:
    """Return the state with a trace of infection, so that conditions are as when an outbreak starts."""
    seeded = y.copy()
    for name in infection.infected:
        seeded[model.offsets[name]] += share * max(y.sum(), 1) * _occupied(model, infection, y, name)
    return seeded


def _factorise(matrix: Matrix) -> tuple[SuperLU | None, Mask]:
    """Return the LU factors of a matrix such as V, if any, and the states that people would never leave."""
    diagonal = matrix.diagonal()
    try:
        factors = splu(sparse.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    except RuntimeError:
        closed = diagonal == 0
        if not closed.any():
            closed = matrix.sum(axis=0) <= ROUNDING * np.abs(diagonal)
        return None, closed | ~closed.any()
    spent = factors.solve(np.ones(len(diagonal)))
    return factors, ~((spent > 0) & (spent * np.abs(diagonal) < 1e13))


class NextGeneration:
    """F V^-1, from F and the LU factors of V, between the `entries`: the states that new infections reach."""

    def __init__(self, new: Matrix, factors: SuperLU, tolerance: float = NEGLIGIBLE) -> None:
        self.entries: Ints = np.flatnonzero(abs(new).sum(axis=1))
        self._births = new[self.entries]
        self._factors = factors
        self._tolerance = tolerance

    def spread(self, cases: Floats) -> Floats:
        """Return the time that cases, given at the entries, spend in each infected state."""
        full = np.zeros((self._births.shape[1], *cases.shape[1:]))
        full[self.entries] = cases
        return np.asarray(self._factors.solve(full))

    def worth(self, weights: Floats) -> Floats:
        """Return, for a case in each infected state, the weighted cases that it has yet to cause."""
        return np.asarray(self._factors.solve(self._births.T @ weights, "T"))  # type: ignore[call-overload]

    @cached_property
    def matrix(self) -> Floats:
        """The next-generation matrix itself, between the entries."""
        return np.asarray(self._births @ self.spread(np.eye(len(self.entries))))

    def dominant(self, *, left: bool = False, guess: Floats | None = None) -> tuple[float, Floats]:
        """Return the spectral radius, and its right or left eigenvector over the entries."""
        count = len(self.entries)
        if not count:
            return 0.0, np.zeros(0)
        if count <= _DENSE_ENTRIES:
            values, vectors = np.linalg.eig(self.matrix.T if left else self.matrix)
        else:
            values, vectors = self._arnoldi(left, guess)
        return float(np.abs(values).max()), np.abs(vectors[:, int(np.argmax(values.real))])

    def _arnoldi(
        self, left: bool, guess: Floats | None
    ) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
        """Return the leading eigenvalue and its vector, without forming the matrix."""

        def forward(cases: Floats) -> Matrix:
            return self._births @ self.spread(cases)

        def backward(weights: Floats) -> Matrix:
            return self.worth(weights)[self.entries]

        count = len(self.entries)
        operator = LinearOperator((count, count), backward if left else forward, dtype=float)
        start = (
            np.ones(count) if guess is None or len(guess) != count else np.maximum(guess, 1e-4 * guess.mean())
        )
        try:
            values, vectors = eigs(
                operator, 1, which="LR", v0=start, ncv=30, tol=self._tolerance, maxiter=300
            )
        except ArpackError as error:
            message = f"the largest eigenvalue of the next-generation matrix was not found: {error}"
            raise RunError(message, code="threshold") from None
        return values, vectors


def radius_of(new: Matrix, transitions: Matrix) -> float:
    """Return the spectral radius of F V^-1, which is infinite if the infected do not die out under V."""
    factors, lasting = _factorise(transitions)
    if factors is None or lasting.any():
        return math.inf
    return NextGeneration(sparse.csr_array(new), factors).dominant()[0]


def spectral_abscissa(matrix: Matrix) -> float:
    """Return the largest real part of a matrix's eigenvalues.

    A large matrix must have no negative entry off its diagonal.
    """
    if matrix.shape[0] <= _DENSE_STATES:
        return float(np.linalg.eigvals(matrix.toarray()).real.max(initial=-math.inf))
    # Noda's iteration: inverse iteration, shifted by the bound of Collatz and Wielandt, which falls to it.
    identity = sparse.eye_array(matrix.shape[0])
    x = np.ones(matrix.shape[0])
    scale = float(abs(matrix).max())
    bound = float((matrix @ x).max()) + NEGLIGIBLE * scale
    for _ in range(100):
        factors, singular = _factorise(bound * identity - matrix)
        if factors is None or singular.any():
            break
        for _ in range(8):
            last = np.maximum(x / x.max(), 1e-250)
            x = factors.solve(last)
        fall = float((last / x).min())
        bound -= fall
        if fall <= 1e-11 * scale:
            break
    return bound


class Generation:
    """F and V over `kept`: the positions in the state vector of the infected, less those of empty strata.

    The method is van den Driessche and Watmough's. F and -V are those of `there`, or else `matrices`.
    """

    def __init__(
        self,
        there: Linearisation,
        infection: Infection,
        y: Floats,
        tolerance: float = NEGLIGIBLE,
        matrices: tuple[Matrix, Matrix] | None = None,
    ) -> None:
        self.there = there
        self.model = there.model
        self.infection = infection
        self._y = y
        self.others = other_flows(self.model, infection)
        kept = positions(self.model, infection.infected)
        if matrices is None:
            jacobians = there.jacobians([infection.infections, self.others], infection.infected)
            matrices = jacobians[0][kept][:, kept], jacobians[1][kept][:, kept]
        new, moves = matrices
        usable = np.concatenate([_occupied(self.model, infection, y, name) for name in infection.infected])
        usable &= moves.diagonal() != 0  # a dead end that nobody enters, such as a share of 0, does no harm
        if not usable.all():
            usable |= reached(moves, np.flatnonzero(abs(new).sum(axis=1)))
        if infection.strain:
            usable &= infection.strain.marks(self.model)[kept]
        if not usable.all():
            kept = kept[usable]
            new = new[usable][:, usable]
            moves = moves[usable][:, usable]
        self.kept = kept
        self.F = new
        self.V = -moves
        self._check_signs()
        self.operator = NextGeneration(self.F, self._factors(), tolerance)
        self.entries = self.operator.entries

    def _blame(self, flows: Sequence[Flow], test: Callable[[Matrix], bool]) -> Flow | None:
        """Return the first flow whose own derivatives among the infected pass a test."""
        matrices = self.there.jacobians([[flow] for flow in flows], self.infection.infected)
        return next(
            (flow for flow, m in zip(flows, matrices, strict=True) if test(m[self.kept][:, self.kept])), None
        )

    def _check_signs(self) -> None:
        """Raise an error if F or V is not finite, or F is negative."""
        if not (np.isfinite(self.F.data).all() and np.isfinite(self.V.data).all()):
            flow = self._blame(
                [*self.infection.infections, *self.others], lambda m: not np.isfinite(m.data).all()
            )
            raise RunError(
                "this rate has no finite slope near the disease-free state, so R0 is not defined",
                flow.span if flow else None,
                "check its params and powers",
                code="threshold",
            )
        if self.F.nnz and self.F.data.min() < -NEGLIGIBLE * np.abs(self.F.data).max():
            flow = self._blame(self.infection.infections, lambda m: (m.data < 0).any())
            raise RunError(
                "these new infections are negative near the disease-free state, so R0 is not defined",
                flow.span if flow else None,
                "check the signs of its params",
                code="threshold",
            )

    def crossed_exit(self) -> Flow | None:
        """Return any flow that empties one infected state in proportion to another."""

        def crosses(jacobian: Matrix) -> bool:
            entries = jacobian.tocoo()
            return bool((entries.data[entries.row != entries.col] < -NEGLIGIBLE * abs(self.V).max()).any())

        return self._blame(self.others, crosses) if crosses(-self.V) else None

    def _factors(self) -> SuperLU:
        """Return the LU factors of V, or raise an error if the infected do not die out under it."""
        factors, lasting = _factorise(self.V)
        if factors is not None and not lasting.any():
            return factors
        growing = [f for f in self.others if not f.source or f.source.name not in self.infection.infected]
        multiplying = self._blame(growing, lambda m: (m.diagonal()[lasting] > 0).any())
        flow = multiplying or self._blame(growing, lambda m: (m.sum(axis=0)[lasting] > 0).any())
        if flow:
            hint = "the infected must die out by themselves; if this is an infection, list it in 'infections'"
            raise RunError(
                "this flow sustains itself with no new infections, so R0 is not defined",
                flow.span,
                hint,
                code="threshold",
            )
        state, at = self.model.state_at(int(self.kept[lasting][0]))
        name = self.model.element_name(state.name, at).replace("#stages", "")
        raise RunError(
            f"the infected in {name} never all leave, so R0 is not defined",
            state.span,
            "give it a way out: a flow of its own, at a rate above 0",
            code="threshold",
        )

    @cached_property
    def _dominant(self) -> tuple[float, Floats]:
        """R0 and its eigenvector, sought from cases in proportion to people, which travel preserves."""
        people = np.zeros(self.model.state_size)
        for name in self.infection.infected:
            people[self.model.offsets[name]] = stratum_totals(self.model, self._y, name)
        guess = people[self.kept][self.entries]
        return self.operator.dominant(guess=guess if guess.any() else None)

    @property
    def value(self) -> float:
        return self._dominant[0]

    @cached_property
    def modes(self) -> tuple[Floats, Floats]:
        """Left and right vectors over `kept`, such that R0 = (left F right) / (left V right)."""
        left = self.operator.worth(self.operator.dominant(left=True)[1])
        return left, self.operator.spread(self._dominant[1])

    def radius(self, counted: Mask | None = None, discount: float = 0.0) -> float:
        """Return R0, or the type reproduction number of the `counted` states.

        With a `discount`, it is the threshold for growing faster than at that rate.
        """
        new = self.F if counted is None else sparse.diags_array(counted.astype(float)) @ self.F
        step = self.model.clock.every
        rate = math.expm1(discount * step) / step if self.model.clock.discrete else discount
        return radius_of(new, self.V - (self.F - new) + rate * sparse.eye_array(len(self.kept)))

    def growth_rate(self) -> float:
        """Return the rate at which a trace grows: the leading eigenvalue of F - V."""
        passed = reached(self.V, self.entries) & reached(self.V.T, np.flatnonzero(abs(self.F).sum(axis=0)))
        passed |= ~passed.any()
        rate = spectral_abscissa((self.F - self.V)[passed][:, passed])
        if not self.model.clock.discrete:
            return rate
        step = self.model.clock.every
        return math.log1p(rate * step) / step if rate * step > -1 else -math.inf

    def generation_time(self) -> float:
        """Return the mean time from one infection to those that it causes."""
        left, right = self.modes
        return float(left @ right) / float(left @ (self.V @ right) or math.nan)

    def transmission(self, groups: Sequence[Mask]) -> Floats:
        """Return a weight for each group of states, in proportion to its part in R0."""
        left, right = self.modes
        weights = (self.F.T @ left) * right
        if not weights.any():  # R0 is a repeated eigenvalue, whose two vectors need not overlap
            weights = self.F.sum(axis=0) * right
        return np.array([weights[group].sum() for group in groups])

    def by_stratum(self) -> Floats:
        """Return the cases that one first case causes, for each stratum that it may be in."""
        model = self.model
        dims = strata_dims(model, self.infection)
        shape = [len(model.dims[dim]) for dim in dims]
        caused, arriving = np.zeros((2, model.state_size))
        caused[self.kept] = self.operator.worth(np.ones(len(self.entries)))
        arriving[self.kept] = self.F.sum(axis=1)
        names = set(map(target_of, self.infection.infections)) & set(self.infection.infected)
        parts = [
            part
            for name, part in model.offsets.items()
            if name in names and model.dims_of(name)[: len(dims)] == dims
        ]
        cases, shares = (
            np.hstack([values[part].reshape(int(np.prod(shape)), -1) for part in parts])
            for values in (caused, arriving)
        )
        # A stratum with nobody left to infect takes the ways in that the others have.
        shares = np.where(shares.any(axis=1, keepdims=True), shares, shares.sum(axis=0) + TINY)
        shares /= shares.sum(axis=1, keepdims=True)
        return np.asarray((cases * shares).sum(axis=1).reshape(shape))
