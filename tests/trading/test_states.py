import pytest

from minvar.errors import ConflictError
from minvar.trading.states import TRANSITIONS, Status, check_transition


@pytest.mark.parametrize(
    ("current", "following"),
    [("proposed", "submitted"), ("blocked", "approved"), ("settled", "approved")],
)
def test_an_unlisted_transition_raises(current, following):
    with pytest.raises(ConflictError, match=f"{current} cannot become {following}"):
        check_transition(Status(current), Status(following))


def test_only_a_proposal_can_be_approved():
    assert set(TRANSITIONS) == set(Status)
    assert [s for s, next_ones in TRANSITIONS.items() if "approved" in next_ones] == ["proposed"]
