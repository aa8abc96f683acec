import itertools

import pytest

import vershm

mapping_tests = pytest.importorskip("test.mapping_tests", reason="needs CPython's test suite")


class TestMapping(mapping_tests.BasicTestMappingProtocol):
    @pytest.fixture(autouse=True)
    def stores(self, path):
        paths = (f"{path}.{number}" for number in itertools.count())
        self.type2test = lambda: vershm.open(next(paths), codec="pickle")
