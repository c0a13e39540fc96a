"""The examples in the docstrings of the public names give what they show."""

import doctest
from pkgutil import resolve_name

import pytest

import minvar

PUBLIC = {name: f"minvar:{name}" for name in minvar.__all__}
# A tuple has no docstring of its own, so its example is in the package's.
DOCUMENTED = PUBLIC | {
    "STRATEGIES": "minvar",
    "DynamicShrinkage": "minvar.research.skfolio:DynamicShrinkage",
}


@pytest.mark.parametrize("name", DOCUMENTED)
def test_each_public_name_has_an_example_that_runs(name):
    docstring = resolve_name(DOCUMENTED[name]).__doc__
    example = doctest.DocTestParser().get_doctest(docstring, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed
