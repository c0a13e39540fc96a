from contextlib import ExitStack

import pytest

from tests.reliability.site import open_site


@pytest.fixture
def make_site(tmp_path):
    with ExitStack() as stack:
        yield lambda url, **settings: stack.enter_context(open_site(tmp_path, url, **settings))
