"""Stand-ins for the modules that pickles of earlier releases name, and that have since moved.

Unpickling imports a class's module by name, which finds whatever `sys.modules` holds under that name. So an
empty module for each old name is enough, and no import hook is needed. A class is imported only when a
pickle asks for it.
"""

import sys
from functools import partial
from types import ModuleType

from . import results
from ._deferred import deferred_name
from ._stored_classes import stored_class
from .model import Model
from .results.comparison import Comparison
from .results.ensemble import Ensemble
from .results.run import Run
from .runtime import results as runtime_results

_PUBLIC = "bifurcation filtering fitting forecasts posterior reproduction"
_PRIVATE = """dsl.analysis dsl.analysis.equilibria dsl.arrays dsl.expr dsl.model dsl.overrides
    runtime.fitting runtime.fitting.results runtime.members runtime.plan runtime.series"""


def _private_class(module: str, name: str) -> type:
    found = stored_class(name) if name[:1].isupper() else None
    if found is None:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return found


def register_old_modules() -> None:
    """Put the stand-ins into `sys.modules`, and the old names into the folders that took a module's place."""
    for names, find in ((_PUBLIC, deferred_name), (_PRIVATE, _private_class)):
        for name in names.split():
            module = ModuleType(f"{__package__}.{name}")
            vars(module).update(__getattr__=partial(find, module.__name__), __path__=[])
            sys.modules[module.__name__] = module
            if "." not in name:
                setattr(sys.modules[str(__package__)], name, module)
    vars(sys.modules[f"{__package__}.fitting"]).update(fit=Model.fit, forecast=Model.forecast)
    vars(results).update(Comparison=Comparison, Ensemble=Ensemble, Run=Run)
    vars(runtime_results).update(__getattr__=partial(_private_class, runtime_results.__name__))
