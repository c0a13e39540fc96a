"""The forms that act on a portfolio."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from minvar.web.advice import step_for
from tests.web.reading import follow, form_of, press, text_of
from tests.web.serving import READER, bearer, client_of, with_tokens
from tests.workflows.scenes import FILED, HALVES

HOME = "/portfolios/core"


def test_a_transfer_sent_at_once_to_two_replicas_is_booked_once(desk, open_service, database_url):
    desk.create(HALVES)
    clients = [client_of(desk.service), client_of(open_service(database_url))]
    page = clients[0].get(f"{HOME}/transfer")
    action, fields = form_of(page, "Record it", kind="deposit", amount="250.50")
    with ThreadPoolExecutor() as pool:
        replies = list(pool.map(lambda client: text_of(client.post(action, data=fields)), clients))
    assert desk.account().cash == 100_250.50
    assert sum("carried out once" in reply for reply in replies) == 1
    assert "core has 100,250.50 in cash" in text_of(clients[1].post(action, data=fields))
    other = clients[0].post(action, data=fields | {"amount": "9"})
    assert (other.status_code, desk.account().cash) == (422, 100_250.50)


def test_a_refused_transfer_keeps_what_was_typed_and_can_be_mended(lite):
    lite.create(HALVES)
    client = client_of(lite.service)
    page = client.get(f"{HOME}/transfer")
    for amount, complaint in [("1,000", "not a number"), ("-5", "above 0"), ("1e6", "is worth")]:
        page = press(client, page, "Record it", kind="withdrawal", amount=amount, reference="<b>")
        assert complaint in text_of(page) and page.is_client_error
    assert client.post(f"{HOME}/transfer", data={"kind": "deposit", "amount": 1}).is_client_error
    press(client, page, "Record it", amount="1000")
    assert [(entry.cash, entry.reference) for entry in lite.ledger()[1:]] == [(-1000, "<b>")]
    assert "&lt;b&gt;" in client.get(f"{HOME}/transfer").text


def test_an_alarm_leads_to_a_run_that_clears_it_and_is_not_repeated(lite):
    lite.create(HALVES)
    lite.run()
    client = client_of(lite.service)
    press(client, client.get(f"{HOME}/transfer"), "Record it", kind="deposit", amount="50000")
    lite.next_day(2)
    home = client.get(HOME)
    assert "! Idle cash" in text_of(home)
    before = lite.events()
    page = press(client, follow(client, home, "Run now"), "Dry run")
    assert "Orders that it would make" in page.text and lite.events() == before
    action, fields = form_of(page, "Run now")
    assert "✓ No idle cash" in text_of(client.post(action, data=fields))
    lite.next_day()
    assert "carried out once" in text_of(client.post(action, data=fields))
    assert lite.statuses() == ["settled", "settled"]


def test_cancelling_ends_the_rebalance_shown_and_confirms_the_orders_shown(lite):
    lite.create(FILED)
    lite.run()
    client = client_of(lite.service)
    first = follow(client, client.get(HOME), "Cancel…")
    second = client.get(f"{HOME}/cancel")
    home = press(client, first, "Cancel the rebalance", reason="wrong day")
    assert "wrong day" in lite.decision().reason and "Not judged: negative cash" in text_of(home)
    page = follow(client, home, "Confirm cancellations")
    lite.report(lite.fill(lite.orders()[0], 1))
    page = press(client, page, "Confirm that no more has filled")
    assert page.status_code == 409
    assert "cancellation of 2 orders" in press(client, page, "Confirm that no more has filled").text
    lite.next_day()
    lite.run(again=True)
    press(client, second, "Cancel the rebalance")
    assert lite.statuses() == ["incomplete", "submitted"]


def test_a_resent_resume_does_not_undo_a_later_pause(lite):
    lite.create(HALVES)
    client = client_of(lite.service)
    action, fields = form_of(press(client, client.get(HOME), "Pause"), "Resume")
    press(client, client.post(action, data=fields), "Pause")
    client.post(action, data=fields)
    assert lite.portfolio().paused


def test_a_reader_sees_the_pages_without_their_forms_and_can_send_none(lite):
    lite.create(FILED)
    lite.run()
    lite.prices.iloc[lite.row + 1, 0] /= 2
    lite.next_day()
    client, before = client_of(with_tokens(lite.service)), lite.events()
    client.headers.update(bearer(READER))
    operations = [f"{HOME}/{verb}" for verb in ("run", "cancel", "transfer")]
    for path in (HOME, "/data", "/data/instruments/AAA", "/uploads/trades", *operations):
        assert re.findall('method="post" action="(.*?)"', client.get(path).text) == ["/sign-out"]
    steps = [f"{at}/{to}" for at in ("/data", "/uploads/prices") for to in ("preview", "confirm")]
    assert {client.post(path).status_code for path in (*operations, *steps)} == {403}
    assert lite.events() == before


@pytest.mark.parametrize(
    ("command", "link"),
    [
        (
            "data replace 'A/B C' 2024-01-02 --price P",
            "/data/instruments/A%2FB%20C?day=2024-01-02&ruling=replace&portfolio=core",
        ),
        ("data accept SYMBOL --all", "/data?portfolio=core"),
        ("fills import other FILE", "/uploads/trades?portfolio=other"),
        ("run --again", f"{HOME}/run?again=yes"),
        ("run core --as-of 2024-01-02", None),
        ("portfolio update core --upgrade", None),
        ("run 'unclosed", None),
    ],
)
def test_a_command_in_a_message_leads_to_the_page_that_does_the_same(command, link):
    step = step_for(f"minvar {command}", "core")
    assert (step and step.link) == link
