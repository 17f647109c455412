"""Builds a model's C target and calls it through ctypes, as a host in any language would."""

import ctypes
import subprocess

import numpy as np

STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]


class CHost:
    def __init__(self, model, folder, **options):
        self.source = model.compile(folder, target="c", **options)
        library = self.source.with_suffix(".so")
        subprocess.run(["cc", *STRICT, "-shared", "-fPIC", self.source, "-o", library, "-lm"], check=True)
        self.library = ctypes.CDLL(str(library))
        self.params = self.names("param_names", "n_params")
        self.series = self.names("series_names", "n_series")

    def constant(self, kind, name):
        return kind.in_dll(self.library, f"{self.source.stem}_{name}")

    def names(self, array, count):
        size = self.constant(ctypes.c_int, count).value
        return [name.decode() for name in self.constant(ctypes.c_char_p * size, array)]

    def call(self, function, *arguments):
        passed = [ctypes.c_void_p(x.ctypes.data) if isinstance(x, np.ndarray) else x for x in arguments]
        return getattr(self.library, f"{self.source.stem}_{function}")(*passed)

    def vector(self, params):
        assert set(params) <= set(self.params)
        return np.array([params.get(name, np.nan) for name in self.params], dtype=float)

    def attempt(self, times, params):
        """The code that a run returns, and its series by name."""
        times = np.array(times, dtype=float)
        out = np.empty((len(times), len(self.series)))
        code = self.call("simulate", self.vector(params), times, len(times), out)
        return code, dict(zip(self.series, out.T, strict=True))

    def simulate(self, times, params=None):
        code, series = self.attempt(times, params or {})
        assert code == 0
        return series


def assert_same_series(found, run, within=1e-5):
    """Each series agrees with the engine's run, within a share of its peak."""
    assert {name.partition("[")[0] for name in found} == set(run)
    for name, values in found.items():
        slack = within * np.nanmax(np.abs(run[name.partition("[")[0]]), initial=1e-6)
        np.testing.assert_allclose(values, run[name], rtol=0, atol=slack, err_msg=name)
