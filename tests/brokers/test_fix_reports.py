from dataclasses import replace
from datetime import date
from decimal import Decimal

import pytest

from minvar.brokers.fix_reports import looks_like_fix, read_execution_reports
from minvar.errors import DataError
from minvar.trading.orders import Fill, OrderStatus, StatusReport
from tests.brokers.fix_samples import framed, report

FILL = Fill(
    "mv-1",
    "E1",
    date(2024, 7, 1),
    Decimal(4),
    Decimal("25.5"),
    symbol="AAA",
    sign=1,
    cumulative=Decimal(4),
    broker_order_id="B7",
)
MESSAGES = [framed("35=0\x01"), report({58: "Zürich"}), report({17: "E2"})]
LOG = b"".join(b"20240701-13:30:01.000 : " + message + b"\r\n" for message in MESSAGES)


def read(*messages):
    return read_execution_reports(b"\n".join(messages), "drop.log")


@pytest.mark.parametrize(
    "content",
    [
        b"".join(MESSAGES),
        LOG,
        b"\xef\xbb\xbf" + LOG.replace(b"\x01", b"|"),
        LOG.replace(b"\x01", b"^A"),
        LOG.replace(b"\x01\r", b"\r"),
        LOG.decode().encode("utf-16"),
    ],
    ids=["stream", "log", "pipes", "carets", "trimmed", "utf-16"],
)
def test_messages_are_read_however_they_were_saved(content):
    assert looks_like_fix(content)
    assert read(content) == [FILL, replace(FILL, execution_id="E2")]


def test_other_files_are_not_taken_for_fix():
    table = b"client_order_id,quantity\nFIX-8,10\n"
    assert not looks_like_fix(table)
    with pytest.raises(DataError, match="holds no FIX message"):
        read(table)


@pytest.mark.parametrize(
    ("tags", "changes"),
    [
        ({150: "G", 19: "E0"}, {"replaces": "E0"}),
        ({150: "H", 19: "E0"}, {"replaces": "E0", "quantity": 0, "price": 0}),
        ({150: "2", 20: "0", 39: "2"}, {}),
        ({150: "1", 20: "1", 19: "E0"}, {"replaces": "E0", "quantity": 0, "price": 0}),
        ({54: "5"}, {"sign": -1}),
        ({65: "B"}, {"symbol": None}),
        ({12: "1.25"}, {"fee": Decimal("1.25")}),
        ({12: "0.01", 13: "1", 136: "1", 137: "0.5"}, {"fee": Decimal("0.54")}),
        ({12: "0.001", 13: "2"}, {"fee": Decimal("0.102")}),
        ({75: "20240702"}, {"trade_date": date(2024, 7, 2)}),
        ({60: "20240702-00:30:00"}, {}),
        ({60: None, 43: "Y", 52: "20240705-12:00:00", 122: "20240701-13:30:01"}, {}),
        ({11: "cancel-1", 41: "mv-1", 39: "6"}, {}),
        ({11: None}, {"client_order_id": ""}),
        ({354: "9", 355: "a\x0110=000\x01"}, {}),
        ({58: "a|32=9|10=000|"}, {}),
    ],
)
def test_a_trade_becomes_a_fill(tags, changes):
    assert read(report(tags)) == [replace(FILL, **changes)]


@pytest.mark.parametrize(
    ("tags", "status"),
    [
        ({150: "0", 39: "0"}, OrderStatus.WORKING),
        ({150: "I", 17: "0"}, OrderStatus.WORKING),
        ({150: "1", 20: "3"}, OrderStatus.WORKING),
        ({150: "6", 39: "6", 11: "cancel-1", 41: "mv-1"}, OrderStatus.WORKING),
        ({150: "4", 39: "4", 11: "cancel-1", 41: "mv-1"}, OrderStatus.CANCELLED),
        ({150: "8", 39: "8"}, OrderStatus.REFUSED),
        ({150: "C", 39: "C"}, OrderStatus.EXPIRED),
        ({150: "3", 39: "3"}, OrderStatus.EXPIRED),
        ({150: "I", 39: "2"}, None),
        ({150: "8", 39: "8", 103: "6"}, None),
        ({150: "8", 39: "8", 11: "cancel-1", 41: "mv-1"}, None),
    ],
)
def test_other_reports_give_a_status_and_never_a_fill(tags, status):
    expected = [StatusReport("mv-1", status, "why", "B7")] if status else []
    assert read(report(tags | {58: "why"})) == expected


def test_a_trade_that_also_ends_the_order_gives_both():
    assert read(report({39: "4"})) == [FILL, StatusReport("mv-1", OrderStatus.CANCELLED, "", "B7")]


def test_an_order_is_traced_through_other_messages():
    replaced = report({150: "5", 11: "new-1", 41: "mv-1"})
    reports = read(report({11: None}), report({11: "new-1", 37: "B8"}), replaced)
    assert [each.client_order_id for each in reports] == ["mv-1"] * 3
    with pytest.raises(DataError, match="message 3: tag 37 fits several orders"):
        read(report(), report({11: "mv-2"}), report({11: None}))


@pytest.mark.parametrize(
    ("bad", "tag"),
    [
        (report().replace(b"32=4", b"32=5"), 10),
        (report().replace(b"32=4", b"32=40"), 9),
        (report().replace(b"31=25.50", b"31=25.5"), 9),
        (report()[:-20], 10),
        (report()[:-20] + b"\n" + report(), 9),
        (report()[20:], 8),
        (report().decode().encode("utf-16"), 8),
        (report({32: "1e3"}), 32),
        (report({32: "0"}), 32),
        (report({31: "NaN"}), 31),
        (report({31: None}), 31),
        (report({17: None}), 17),
        (report({150: "G"}), 19),
        (report({150: "K"}), 150),
        (report({39: "Z"}), 39),
        (report({54: "8"}), 54),
        (report({60: "20241301-10:00:00"}), 60),
        (report({75: "7/1/2024"}), 75),
        (report({60: None, 97: "Y"}), 75),
        (report({11: None, 37: "NONE"}), 11),
        (report({58: "x\x0132=9"}), 32),
        (report({12: "1", 13: "6"}), 13),
        (report({12: "1", 15: "USD", 479: "EUR"}), 479),
        (report({137: "1", 891: "2"}), 891),
    ],
    ids=lambda value: value if isinstance(value, int) else "",
)
def test_a_fault_is_named_by_message_and_tag(bad, tag):
    with pytest.raises(DataError, match=rf"drop\.log, message 2: tag {tag} "):
        read(report(), bad)


def test_no_changed_byte_and_no_cut_is_misread_or_dropped():
    whole = report()
    changed = [whole[:at] + b"~" + whole[at + 1 :] for at in range(len(whole) - 1)]
    cut = [whole[:at] for at in range(len("8=FIX"), len(whole) - 1)]
    for damaged in changed + cut:
        with pytest.raises(DataError):
            read(whole, damaged)
