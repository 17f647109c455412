"""R0, equilibria and bifurcations in numbers, at any size.

`steady_form` prepares a model, and `infection` says who is infected. `threshold` finds R0 at the
`disease_free` state, by `next_generation`, or under periodic `forcing` by `floquet`. Every steady state comes
from the solver in `steady_state`. The rest build on those.

May import `grammar` and `dsl`, and never sympy.
"""
