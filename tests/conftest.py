import os
import tempfile
from pathlib import Path

import pytest

# One cache for every worker and every run of the suite, so that each model compiles once.
os.environ.setdefault("EPIGEN_CACHE", str(Path(tempfile.gettempdir()) / f"epigen-tests-{os.getuid()}"))


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and workloads beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("needs the public data in ../shared")
    return folder
