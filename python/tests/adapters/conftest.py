import pytest

from vershm import _adapters


@pytest.fixture(autouse=True)
def release_stores():
    """The adapters keep their stores open for the life of the process."""
    yield
    _adapters._caches.clear()
    _adapters._counts.clear()
