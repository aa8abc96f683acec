"""The manual's examples, the docstrings and the stub of the extension."""

import ast
import doctest
import inspect
import re
from pathlib import Path

import pytest
from support import ROOT, run_python

import vershm
from vershm import _native

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (vershm, vershm.aio)
    for name in module.__all__
}
STUB = ast.parse(Path(vershm.__file__).with_name("_native.pyi").read_text())
STUB_CLASSES = {node.name: node for node in STUB.body if isinstance(node, ast.ClassDef)}


def test_examples_of_the_manual_print_what_it_shows(path):
    manual = ROOT / "docs/python.md"
    text = manual.read_text(encoding="utf-8").replace("/dev/shm/", f"{path.parent}/")
    examples = doctest.DocTestParser().get_doctest(text, {"__name__": "manual"}, "", str(manual), 0)
    failed, attempted = doctest.DocTestRunner().run(examples)
    assert (failed, attempted) == (0, len(re.findall("^>>> ", text, re.MULTILINE)))
    assert attempted


def test_each_public_name_has_a_docstring():
    named = {name: it for name, it in PUBLIC.items() if callable(it) or inspect.ismodule(it)}
    for name, kind in PUBLIC.items():
        for base in kind.__mro__ if inspect.isclass(kind) else ():
            if base.__module__.startswith("vershm"):
                for member, it in vars(base).items():
                    if member[0] != "_" and (callable(it) or inspect.isdatadescriptor(it)):
                        named[f"{name}.{member}"] = it
    assert {"vershm.Store.put", "vershm.Record.key", "vershm.aio.Store.closed"} < set(named)
    assert [name for name, it in named.items() if not it.__doc__] == []


def test_package_is_marked_as_typed_and_has_the_projects_version():
    assert Path(vershm.__file__).with_name("py.typed").exists()
    assert f"version: '{vershm.__version__}'" in (ROOT / "meson.build").read_text()


def test_import_leaves_asyncio_out_until_it_is_needed():
    script = """if True:
        import sys, vershm
        print("asyncio" in sys.modules, hasattr(vershm, "nothing"), vershm.aio.__name__)
    """
    assert run_python("-S", "-c", script) == "False False vershm.aio\n"


def declared(body):
    """The functions, classes and constants in a part of the stub, by name."""
    found = {node.name: node for node in body if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    return found | {node.target.id: node for node in body if isinstance(node, ast.AnnAssign)}


def test_stub_has_the_names_of_the_extension():
    names = [
        {name for name in side if name[0] != "_"} for side in (declared(STUB.body), dir(_native))
    ]
    assert names[0] == names[1]
    fields = {name for name in vars(vershm.Record) if name[0] != "_"}
    assert set(declared(STUB_CLASSES["Record"].body)) == {"__match_args__", *fields}
    assert ast.unparse(STUB_CLASSES["Record"].bases[0]).startswith("tuple[")


@pytest.mark.parametrize("name", ["Handle", "Pending", "Store", "Transaction"])
def test_stub_has_the_methods_and_signatures_of_the_extension(name):
    node, kind = STUB_CLASSES[name], getattr(_native, name)
    methods = {}
    for each in *(STUB_CLASSES[base.id] for base in node.bases), node:
        methods |= declared(each.body)
    assert set(methods) == {member for member, it in vars(kind).items() if callable(it)}
    for method in (
        method for method in methods if kind.__dict__[method].__doc__ and method[0] != "_"
    ):
        arguments = methods[method].args
        for argument in arguments.args + arguments.kwonlyargs:
            argument.annotation = None
        actual = str(inspect.signature(getattr(kind, method))).replace(", /", "")
        assert f"({ast.unparse(arguments)})" == actual, method


@pytest.mark.parametrize("name", ["Store", "Transaction"])
def test_async_calls_take_the_same_arguments(name):
    def parameters(function):
        return [
            (p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()
        ][1:]

    plain, awaited = getattr(vershm, name), getattr(vershm.aio, name)
    for method, function in inspect.getmembers(awaited, inspect.isfunction):
        if method[0] != "_" and method not in ("contains", "count"):
            assert parameters(function) == parameters(getattr(plain, method)), method
