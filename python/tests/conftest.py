import signal
import tempfile
from pathlib import Path

import pytest

import vershm

pytest.register_assert_rewrite("support")

from support import PATIENCE, SEED, Child  # noqa: E402


def pytest_report_header():
    return f"VERSHM_SEED={SEED}, vershm from {Path(vershm.__file__).parent}"


@pytest.fixture
def path():
    """Where a test's store goes. A test that hangs is ended, and leaves no process behind."""
    before = signal.signal(signal.SIGALRM, lambda *_: pytest.fail("the test hangs"))
    signal.alarm(2 * PATIENCE)
    with tempfile.TemporaryDirectory(prefix="vershm-test-", dir="/dev/shm") as folder:
        yield Path(folder, "store")
        Child.kill_all()
    signal.alarm(0)
    signal.signal(signal.SIGALRM, before)


@pytest.fixture
def db(path):
    """A new store of JSON, whose writes wait without limit. It is checked afterwards."""
    with vershm.open(path, codec="json", lock_timeout=None) as store:
        yield store
        Child.kill_all()
    with vershm.open(path, readonly=True) as store:
        store.check()
