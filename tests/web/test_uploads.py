"""A file is previewed, and then stored as previewed or not at all."""

from dataclasses import fields
from decimal import Decimal

import pytest
from sqlalchemy import select

from minvar.marketdata.table import ReadOptions
from minvar.store.market_data import list_batches
from minvar.store.tables import metadata
from minvar.web.guard import BODY_LIMITS
from minvar.web.pages import uploads
from minvar.workflows.previews import Change, MovedError
from minvar.workflows.statements import transfer
from tests.web.reading import form_of, press, text_of
from tests.web.serving import client_of
from tests.workflows.scenes import FILED, HALVES

POSITIONS = "symbol,shares\nAAA,10\n"


def upload(client, kind, content, name="file.csv", **typed):
    action, sent = form_of(client.get(f"/uploads/{kind}?portfolio=core"), "Preview", **typed)
    return client.post(action, data=sent, files={"file": (name, content)})


def everything(desk):
    with desk.service.database.read() as connection:
        return [connection.execute(select(table)).all() for table in metadata.sorted_tables]


def new_prices(desk):
    desk.next_day(feed=False)
    return desk.prices.iloc[desk.row - 1 : desk.row + 1].to_csv()


def test_previews_write_nothing_and_another_replica_confirms_once(desk, open_service, database_url):
    desk.create(FILED)
    desk.run()
    here, there = client_of(desk.service), client_of(open_service(database_url))
    rows = (f"{order.client_order_id},{order.quantity},{order.price}" for order in desk.orders())
    for kind, content, typed, shown, told in [
        ("prices", new_prices(desk), {}, "New values 4", "stored 4 values"),
        ("trades", "\n".join(["order,quantity,price", *rows]), {}, "New fills 2", "2 new fills"),
        ("positions", POSITIONS, {"cash": "77"}, "Cash afterwards 77.00", "Cash is 77.00"),
    ]:
        before = everything(desk)
        preview = upload(here, kind, content, **typed)
        assert shown in text_of(preview) and everything(desk) == before
        assert told in text_of(press(there, preview, "Confirm"))
        after = everything(desk)
        assert "carried out once" in press(here, preview, "Confirm").text
        assert everything(desk) == after
    assert (desk.account().positions, desk.account().cash) == ({"AAA": 10}, 77)


@pytest.mark.parametrize("moved", ["account", "data", "clock", "option"])
def test_a_confirmation_is_refused_if_anything_has_moved(lite, moved):
    lite.create(HALVES)
    client = client_of(lite.service)
    preview = upload(client, "positions", POSITIONS, cash="77")
    if moved == "account":
        transfer(lite.service, "core", Decimal(5))
    elif moved != "option":
        lite.next_day(feed=moved == "data")
    again = press(client, preview, "Confirm", cash="78" if moved == "option" else "77")
    assert (again.status_code, lite.account().positions) == (409, {})
    press(client, again, "Confirm")
    assert lite.account().positions == {"AAA": 10}


def test_a_change_just_before_the_write_lock_is_noticed_too(lite):
    lite.create(HALVES)

    def make(service, dry_run):
        if not dry_run:
            transfer(lite.service, "core", Decimal(1))
            transfer(service, "core", Decimal(100))

    change = Change(b"", make, "core")
    with pytest.raises(MovedError):
        change.confirm(lite.service, change.preview(lite.service).fingerprint, lite.service)
    assert lite.account().cash == 100_001


def test_an_unclear_file_is_read_again_with_an_option_and_its_name_stays_text(lite):
    client, name = client_of(lite.service), "..\\../<img src=x>.csv"
    page = upload(client, "prices", "date,NEW\n01/02/2024,10\n02/02/2024,11\n", name)
    assert page.status_code == 422 and "--date-order" in page.text
    page = press(client, page, "Preview again", date_order="dmy")
    assert "1 Feb 2024 to 2 Feb 2024" in page.text
    assert "<img src=x" not in page.text + press(client, page, "Confirm").text
    assert lite.read(list_batches)[-1]["source"] == "<img src=x>.csv"


def test_a_file_that_is_empty_too_large_or_cut_off_is_refused(lite, monkeypatch):
    assert BODY_LIMITS["/uploads/"] > uploads.LARGEST_FILE * 1.35
    client, content = client_of(lite.service), new_prices(lite)
    action, sent = form_of(upload(client, "prices", content), "Confirm")
    before = everything(lite)
    assert "No file arrived" in upload(client, "prices", "").text
    for damaged in (sent["content"][:-12], "é"):
        assert "No file arrived" in client.post(action, data=sent | {"content": damaged}).text
    monkeypatch.setattr(uploads, "LARGEST_FILE", len(content) - 1)
    assert "The file is over" in upload(client, "prices", content).text
    assert "The file is over" in client.post(action, data=sent).text
    assert everything(lite) == before


def test_the_forms_offer_every_option(lite):
    client = client_of(lite.service)
    assert {field.name for field in fields(ReadOptions)} < set(uploads._OPTIONS["prices"])
    for kind, options in uploads._OPTIONS.items():
        page = client.get(f"/uploads/{kind}")
        assert [name for name in options if f'name="{name}"' not in page.text] == []
