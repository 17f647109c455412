"""A scenario as new definitions of params."""

from __future__ import annotations

from dataclasses import replace

from ...grammar.errors import ModelError, listing, suggest
from ..ir.algebra import replacing
from ..ir.dependencies import CircleError, definitions
from ..ir.expr import ZERO, Mul, Ref, Rewrite
from ..ir.model import Model
from ..ir.strata import overlay

BASE = "#base"  # marks the definition that a param has outside the scenario


def renaming(old: str, new: str) -> Rewrite:
    return replacing(lambda use: Ref(new, use.subs) if use.name == old else use)


def apply_scenario(model: Model, name: str | None) -> Model:
    """Return the model with the params that a scenario sets defined anew."""
    if name is None or (name == "baseline" and name not in model.scenarios):
        return model
    if not isinstance(name, str) or name not in model.scenarios:
        known = f"the model has: {listing(model.scenarios, 20)}" if model.scenarios else "the model has none"
        raise ModelError(f"unknown scenario '{name}'", hint=suggest(str(name), model.scenarios, known))
    quantities = dict(model.quantities)
    for layer, (change, span) in enumerate(model.scenarios[name].changes):
        param = quantities[change.target.name]
        mark = f"#layer{layer}" if param.name + BASE in quantities else BASE
        earlier = replace(param, name=param.name + mark, prior=None)
        quantities[earlier.name] = earlier
        # On the right, the param's own name means what it was before this line.
        back = renaming(param.name, earlier.name)
        change = change._replace(value=back(change.value), guard=back(change.guard))
        expr = overlay([change], param.indices, earlier.ref, model.dims)
        if expr is ZERO and len(param.indices) == 2:
            expr = Mul((ZERO, earlier.ref), ())  # so that a sparse table stays sparse
        quantities[param.name] = replace(param, expr=expr, span=span)
    changed = replace(model, quantities=quantities)
    try:
        definitions(changed, {change.target.name for change, _ in model.scenarios[name].changes})
    except CircleError as circle:
        path = " -> ".join(link.partition("#")[0] for link in [*circle.names, circle.names[0]])
        message = f"scenario '{name}' defines a param in terms of itself"
        raise ModelError(message, model.scenarios[name].span, path) from None
    return changed
