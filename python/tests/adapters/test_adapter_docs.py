"""Runs each example in docs/python-adapters.md, and then uses what it set up."""

import re

import pytest

from adapter_support import ROOT, run_python

USES = {
    "Django": """
from django.conf import settings
settings.configure(CACHES=CACHES, SESSION_ENGINE=SESSION_ENGINE, SECRET_KEY="only for tests")
from django.contrib.sessions.middleware import SessionMiddleware
from django.core.cache import cache
SessionMiddleware(print).SessionStore().create()
assert len(cache.store) == 1 and cache.store.stat()["max_bytes"] == 256 << 20
""",
    "cachelib": """
assert cache.get("visits") == 1
""",
    "Flask-Caching": """
assert app.test_client().get("/report").text == cache.get("view//report")
assert cache.cache.store.stat()["max_bytes"] == 256 << 20
""",
    "Flask-Limiter and limits": """
assert [app.test_client().get("/login").status_code for _ in range(6)] == [200] * 5 + [429]
assert len(limiter.storage.store) == 1
""",
}


def examples():
    page = (ROOT / "docs/python-adapters.md").read_text()
    return [
        (section.partition("\n")[0], code)
        for section in page.split("\n## ")
        for code in re.findall(r"```python\n(.*?)```", section, re.DOTALL)
    ]


def test_every_example_is_run():
    assert [title for title, _ in examples()] == list(USES)


@pytest.mark.parametrize("title", USES)
def test_example_works(title, path):
    code = dict(examples())[title].replace("/dev/shm/", f"{path}-")
    assert run_python("-c", code + USES[title]) == ""
