"""Runs Django's own tests of cache backends and of sessions on vershm.django.Cache.

The arguments are the folder that has those tests, and a path for the store. The wall clock of
tests/support must be preloaded: it stands still and moves when a test sleeps, so the tests of
expiry take no time and cannot be late.
"""

import ctypes
import sys
import time
import unittest

import django
from django.conf import settings
from django.core.management import call_command
from django.test import TestCase, override_settings


def substitute_clock():
    advance = ctypes.CDLL(None).wall_clock_advance
    advance.argtypes = [ctypes.c_int64]
    advance(0)
    time.sleep = lambda seconds: advance(round(seconds * 1000))


def test_cases(backend):
    from cache.tests import BaseCacheTests, caches_setting_for_tests
    from django.contrib.sessions.backends import cache, cached_db
    from sessions_tests.tests import SessionTestsMixin

    @override_settings(CACHES=caches_setting_for_tests(backend, exclude={"cull", "zero_cull"}))
    class Cache(BaseCacheTests, TestCase):
        pass

    class CacheSessions(SessionTestsMixin, TestCase):
        backend = cache.SessionStore

    class CachedDatabaseSessions(SessionTestsMixin, TestCase):
        backend = cached_db.SessionStore

    return Cache, CacheSessions, CachedDatabaseSessions


def main(folder, path):
    sys.path.insert(0, folder)
    backend = {"BACKEND": "vershm.django.Cache", "LOCATION": path}
    settings.configure(
        CACHES={"default": backend},
        DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
        INSTALLED_APPS=["django.contrib.sessions", "cache", "sessions_tests"],
        ALLOWED_HOSTS=["testserver"],
        SECRET_KEY="only for tests",
        USE_TZ=False,
    )
    django.setup()
    call_command("migrate", run_syncdb=True, verbosity=0)
    substitute_clock()

    passed = True
    for case in test_cases(backend):
        result = unittest.TextTestRunner().run(unittest.TestLoader().loadTestsFromTestCase(case))
        passed &= result.wasSuccessful()
        print(f"{case.__name__} ran {result.testsRun}")
        for test, _ in result.skipped:
            print("skipped", test.id().rpartition(".")[2])
    sys.exit(not passed)


if __name__ == "__main__":
    main(*sys.argv[1:])
