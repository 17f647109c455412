"""The conformance of `optimize`, and of a plan as the `params` of other methods.

Each construct's model gains a control on transmission, with a value for each week.
"""

import copy
import functools

import numpy as np
import pytest
from conformance.methods import NO_ESTIMATE, SAME_RUN, checks
from conformance.subjects import HELD, TRUTH
from pytest import approx

import epigen

GOAL = """
output cost = sum(total) / 100 + cumulative((1 - lever)^2) / (7 * {day})
minimize final(cost)
"""


def with_lever(construct, declaration):
    text = construct.text.replace("let force = beta *", f"{declaration}\nlet force = lever * beta *")
    return text + GOAL.format(day=construct.day)


@functools.cache
def controlled(subject):
    construct = subject.construct
    return epigen.parse(with_lever(construct, f"control lever = 1 in [0, 1] every {7 * construct.day!r}"))


@checks("optimize", costly=True)
def optimize(subject, estimate):
    """The objective is that of the plan's own runs, and no week's value can be moved to lower it."""
    model = controlled(subject)
    plan = model.optimize(estimate.params, n=16 if estimate.is_posterior else None, starts=1)

    def cost(of):
        if not plan.draws:
            return model.simulate(params=of)["cost"][-1]
        return model.ensemble(params=of, seed=1)["cost"][:, -1].mean()

    least = cost(plan)
    assert plan.objective == approx(least, rel=0.1 if plan.draws else 1e-5)
    for week in range(len(plan["lever"])):
        for shift in -0.15, 0.15:
            other = copy.deepcopy(plan)
            other["lever"][week] = np.clip(plan["lever"][week] + shift, 0, 1)
            assert cost(other) >= least * (1 - 1e-4)


@checks("optimize", NO_ESTIMATE, costly=True)
def plan_as_params(subject, _):
    """A plan has the effect of the same values written as a `steps`, and remembers what was set for it."""
    model = controlled(subject)
    plan = model.optimize(TRUTH, starts=1)
    starts = plan.period_starts("lever").tolist()
    steps = f"let lever = steps({[starts[0] - 1e5, *starts[1:]]}, {plan['lever'].tolist()})"
    written = epigen.parse(with_lever(subject.construct, steps))
    draws = {"n": 4, "seed": 1, "vary": {"seeds": "uniform(15, 25)"}}
    views = [
        lambda of, params: of.simulate(params=params)["ill"],
        lambda of, params: of.simulate(params=params | {"beta": 0.3})["ill"],
        lambda of, params: of.ensemble(params=params, **draws)["ill"],
        lambda of, params: of.log_likelihood(subject.data, subject.match, params=params),
        lambda of, params: of.r0(params).value,
    ]
    for view in views:
        assert view(model, plan) == approx(view(written, TRUTH), **SAME_RUN)
    halved = written.simulate(params=HELD | {"beta": TRUTH["beta"] / 2})["ill"]
    assert model.simulate(params=plan, scenario="half")["ill"] == approx(halved, **SAME_RUN)
    with pytest.raises(epigen.EpigenError, match=r"[Pp]lan"):
        model.forecast(plan, 7)
