"""The examples in the docstrings of the public names give what they show."""

import doctest

import pytest

import minvar
from minvar.research.skfolio import DynamicShrinkage

PUBLIC = {name: getattr(minvar, name) for name in minvar.__all__}
# A tuple has no docstring of its own, so its example is in the package's.
DOCUMENTED = PUBLIC | {"STRATEGIES": minvar, "DynamicShrinkage": DynamicShrinkage}


@pytest.mark.parametrize("name", DOCUMENTED)
def test_each_public_name_has_an_example_that_runs(name):
    example = doctest.DocTestParser().get_doctest(DOCUMENTED[name].__doc__, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed
