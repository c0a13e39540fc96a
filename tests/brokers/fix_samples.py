"""FIX messages built without the code under test."""

TRADE = {
    35: "8",
    49: "BROKER",
    56: "MINVAR",
    34: "2",
    52: "20240701-13:30:01",
    37: "B7",
    11: "mv-1",
    17: "E1",
    150: "F",
    39: "1",
    55: "AAA",
    54: "1",
    32: "4",
    31: "25.50",
    151: "6",
    14: "4",
    6: "25.50",
    60: "20240701-13:30:00.123",
}


def framed(body, version="4.4"):
    head = f"8=FIX.{version}\x019={len(body.encode())}\x01{body}".encode()
    return head + b"10=%03d\x01" % (sum(head) % 256)


def report(changes=None, version="4.4"):
    """An ExecutionReport of a partial fill, with tags changed, or removed by None."""
    fields = TRADE | (changes or {})
    body = "".join(f"{tag}={value}\x01" for tag, value in fields.items() if value is not None)
    return framed(body, version)
