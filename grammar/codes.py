"""The stable code of each kind of error and warning. docs/diagnostics.md explains them."""

CODES = frozenset(
    """
    usage model data run caution
    missing-package limit unsupported bad-value file output-file version compiler cluster
    syntax character include unknown-name unknown-function unknown-label duplicate wrong-kind circular
    arguments dependence subscript leftover-index shape time-span flow event stay distribution observation
    equation unit country regrouped control override
    unused source-factor instant stray-index dimension-of-time outside-run
    data-layout data-cell data-time data-label data-span data-quality
    solver not-finite negative shortfall small-numbers overridden
    convergence identifiability likelihood threshold sbml hub forecast
    """.split()  # noqa: SIM905
)
