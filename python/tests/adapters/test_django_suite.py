"""Django's own tests, which python/tests/fetch_django_tests.sh gets from Debian."""

import os
import re
import subprocess

import pytest

from adapter_support import HERE, ROOT, run_python

pytestmark = pytest.mark.outside


@pytest.fixture
def django_tests():
    folder = os.getenv("VERSHM_DJANGO_TESTS")
    if not folder:
        pytest.skip("VERSHM_DJANGO_TESTS names no folder that fetch_django_tests.sh has filled")
    return folder


@pytest.fixture
def wall_clock(tmp_path):
    library, source = tmp_path / "wall_clock.so", ROOT / "tests/support/wall_clock.c"
    subprocess.run(["cc", "-shared", "-fPIC", "-D_GNU_SOURCE", "-o", library, source], check=True)
    return library


def test_backend_passes_djangos_cache_and_session_tests(django_tests, wall_clock, path):
    preload = f"{os.getenv('LD_PRELOAD', '')} {wall_clock}"
    output = run_python(HERE / "django_suite.py", django_tests, path, LD_PRELOAD=preload)
    counts = [int(count) for count in re.findall(r"^\w+ ran (\d+)$", output, re.MULTILINE)]
    assert len(counts) == 3 and min(counts) >= 30, output
    # As with memcached, size bounds the cache, and not a number of entries.
    assert all("cull" in name for name in re.findall(r"^skipped (\w+)$", output, re.MULTILINE))
    assert os.path.exists(path)
