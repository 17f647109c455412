"""Local structural identifiability: which params the observations could determine if they had no noise.

`determination` chooses the test. A smooth model is written out by `unrolling`, and `power_series` expands its
solution in the arithmetic of `fields`. Any other model goes by `differences` of runs. Each gives the
directions in which the params can move unseen, and `combinations` finds simple functions that those leave
unchanged.

May import `numeric`, and never sympy.
"""
