"""Times epigen beside the same models written by hand for other solvers: `python -m benchmarks`."""

import os

# These pin OpenBLAS to older kernels, which would handicap peers built on NumPy. It reads them on import.
for _name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(_name, None)
