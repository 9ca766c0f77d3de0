"""Every public name has a docstring in one style, and its example runs."""

import dataclasses
import doctest
import inspect
import re
import typing

import jax
import pytest

import jaxcausal as jc
from jaxcausal.report.checks.check import Check
from tests.test_docs import ROOT, code_of

pytestmark = pytest.mark.quick_compile


def public(name, value):
    if inspect.ismodule(value):
        own = [x for x, member in vars(value).items() if getattr(member, "__module__", "") == value.__name__]
        for member in getattr(value, "__all__", [x for x in own if not x.startswith("_")]):
            yield from public(f"{name}.{member}", getattr(value, member))
        return
    yield name, value
    for member in dir(value) if inspect.isclass(value) else ():
        method = getattr(value, member, None)
        is_ours = inspect.isfunction(method) and method.__module__.startswith("jaxcausal")
        if is_ours and not member.startswith("_") and (member != "fit" or value is jc.Method):
            yield f"{name}.{member}", method


PUBLIC = dict([*public("jc", jc), *public("Check", Check)])


def listed(text, heading):
    section = re.search(rf"^{heading}:\n((?:    .*\n?)+)", text, re.MULTILINE)
    entries = re.findall(r"^    (\w+(?:, \w+)*):", section[1], re.MULTILINE) if section else []
    return {name for entry in entries for name in entry.split(", ")}


@pytest.mark.parametrize("name", PUBLIC)
def test_it_gives_its_arguments_its_result_and_an_example(name):
    value = PUBLIC[name]
    text, function = inspect.getdoc(value), value.__init__ if inspect.isclass(value) else value
    assert "\nExample:\n    >>> " in text
    if inspect.isclass(value) and "\nAttributes:" in text:
        fields = getattr(value, "_fields", None) or [x.name for x in dataclasses.fields(value)]
        assert listed(text, "Attributes") == {field for field in fields if not field.startswith("_")}
    elif value not in (
        jc.Method,
        jc.Status,
        jc.Studies,
        jc.DataError,
        jc.StudyWarning,
    ):  # Nobody calls these with options.
        signature = inspect.signature(function)
        assert listed(text, "Args") == set(signature.parameters) - {"self"}
        returns = not inspect.isclass(value) and signature.return_annotation not in (None, typing.NoReturn)
        assert ("\nReturns:\n" in text) == returns


@pytest.fixture(scope="module")
def preamble():
    names = {}
    with jax.enable_x64(False):
        exec(code_of(ROOT / "docs" / "api.md")[0], names)
    return names


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::jaxcausal.StudyWarning")
@pytest.mark.parametrize("name", PUBLIC)
def test_its_example_runs(name, preamble, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), dict(preamble), name, None, 0)
    with jax.enable_x64(False):
        failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed
