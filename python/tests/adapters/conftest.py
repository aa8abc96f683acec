import tempfile
from pathlib import Path

import pytest


@pytest.fixture
def path():
    """Where a test's store goes. Afterwards, the adapters let go of what they opened."""
    from vershm import _adapters

    with tempfile.TemporaryDirectory(prefix="vershm-test-", dir="/dev/shm") as folder:
        yield Path(folder, "store")
        _adapters._caches.clear()
        _adapters._counts.clear()
