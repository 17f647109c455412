"""The command that tests which params can be identified."""

from . import options as o
from . import outputs


def identify(
    model: o.ModelName,
    as_json: o.Json = False,
    sets: o.Sets = None,
    scenario: o.Scenario = None,
    fitted: o.Fitted = None,
) -> None:
    """Say which params with a ~ the observations could determine, before any data.

    \b
    Example:
      epigen identify model.epi --set rho=0.3
    """
    from ..report.summary.identifiability import identifiability_json

    loaded, params = o.opened(model, sets, fitted)
    result = loaded.identifiability(params, scenario)
    outputs.show(outputs.as_json(identifiability_json(result)) if as_json else result, None)
