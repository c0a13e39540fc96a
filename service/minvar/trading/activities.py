"""What a broker reports besides fills, which of it is a portfolio's, and the entries for that."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from decimal import Decimal

from minvar.formats import decimal_text, printable
from minvar.trading.account import TRANSFER_KINDS, ZERO, Entry, EntryKind

ENTERED_WITHIN = timedelta(days=10)
"""For so long, a person's entry of the same amount may repeat the broker's transfer."""

_PREFIX = "activity "
_CHARGES = (EntryKind.FEE, EntryKind.TAX)
# Fills' prices and their cash are rounded apart, so two books differ by cents.
_ROUNDING = Decimal(1)


@dataclass(frozen=True)
class Activity:
    """A change to the account that is no fill, as the broker reports it."""

    id: str
    """The broker's own, without spaces. It is the same at every reading."""
    kind: EntryKind | None
    """None for what minvar has no booking for. That is reported, and not booked."""
    day: date
    cash: Decimal = ZERO
    """Negative if it leaves the account."""
    symbol: str | None = None
    shares: Decimal = ZERO
    """The change in the position. A rename is two activities: one takes, one gives."""
    description: str = ""
    at: datetime | None = None
    """When the broker booked it, if that is known."""
    cancelled: bool = False
    """The broker has taken it back."""

    def __str__(self) -> str:
        shares = f"{decimal_text(self.shares)} shares of " if self.shares else ""
        amounts = [shares + self.symbol] if self.symbol else []
        amounts += [f"{self.cash:,.2f}"] if self.cash else []
        return ", ".join([printable(self.description) or str(self.kind), str(self.day), *amounts])


@dataclass
class Sorted:
    """What is to become of some activities. Those that are not `done` are looked at again."""

    entries: list[Entry] = field(default_factory=list)
    done: list[Activity] = field(default_factory=list)
    """Booked by the `entries`, or none of the portfolio's."""
    unknown: list[Activity] = field(default_factory=list)
    """They may be the portfolio's, and need a person."""
    notes: list[str] = field(default_factory=list)

    def book(self, activity: Activity, spared: Decimal = ZERO) -> None:
        """All but the `spared` part of its cash."""
        self.done.append(activity)
        entry = replace(_entry(activity), cash=activity.cash - spared)
        if entry.shares or entry.cash:
            self.entries.append(entry)

    def pass_over(self, activity: Activity, why: str) -> None:
        self.done.append(activity)
        self.notes.append(f"Not booked, as {why}: {activity}.")


def activity_id(entry: Entry) -> str | None:
    """Of the activity that the entry books, if it books one."""
    reference = entry.reference
    return reference.split(" ")[1] if reference.startswith(_PREFIX) else None


def is_account_wide(activity: Activity, others: Collection[str]) -> bool:
    """Whether it takes the account's cash to tell how much of it is the portfolio's."""
    if activity.kind is None or activity.cancelled:
        return False
    if activity.kind in TRANSFER_KINDS:
        return True
    return not activity.symbol and (activity.kind not in _CHARGES or bool(others))


def sort_by_holding(
    activities: Sequence[Activity],
    ledger: Sequence[Entry],
    held: Collection[str],
    others: Collection[str],
    at_broker: Collection[str],
) -> Sorted:
    """All activities but the new account-wide ones, by whose holding they concern.

    `ledger` holds the entries that may have booked them. `held` are the symbols that are or lately
    were the portfolio's, `others` those that are none of its business, and `at_broker` all that
    the account holds.
    """
    result, booked = Sorted(), _by_activity(ledger)
    by_hand = {entry.reference for entry in ledger}
    ours = set(held).difference(others)
    received, paid_to_others = _exchanged(activities, ours, others, at_broker)
    ours |= received
    for one in activities:
        if one.cancelled:
            result.done.append(one)
            result.entries += _reversal(booked[one.id], "cancelled by the broker")
        elif booked[one.id] or one.id in by_hand:
            result.done.append(one)
        elif is_account_wide(one, others) or one in paid_to_others:
            continue
        elif one.symbol and one.symbol not in ours:
            # Shares of a stranger show as a gap, and may yet turn out to be ours.
            if one.symbol in others:
                result.done.append(one)
            elif not (one.shares and one.symbol in at_broker):
                result.pass_over(one, "the portfolio has not held it")
        elif one.kind:
            result.book(one)
        elif one.cash or one.shares:
            result.unknown.append(one)
        else:
            result.pass_over(one, "it is of an unknown kind, and moves neither cash nor shares")
    return result


def sort_by_balance(
    activities: Sequence[Activity],
    recent: Sequence[Entry],
    surplus: Decimal,
    leeway: Decimal,
    *,
    alone: bool,
) -> Sorted:
    """Account-wide activities, given the `surplus` of the broker's cash over the portfolio's.

    What comes in is the portfolio's if it is `alone` in the account and has all its cash, to
    within the `leeway`. What goes out comes from the rest of the account first. Neither takes the
    portfolio's cash beyond the broker's, so a transfer that was entered by hand counts once. So
    does one among the `recent` entries that was entered by hand after it was booked.
    """
    result = _entered_twice(recent, surplus - sum(one.cash for one in activities), leeway)
    surplus -= sum(entry.cash for entry in result.entries)
    shared = not alone or surplus - sum(max(one.cash, ZERO) for one in activities) > leeway
    doubtful = []
    for one in activities:
        if shared and one.cash > 0:
            result.pass_over(one, "the portfolio has only part of the account")
            if one.kind in TRANSFER_KINDS:
                result.notes[-1] += " If it is the portfolio's, enter it with `minvar deposit`."
        elif shared or one.kind in TRANSFER_KINDS:
            doubtful.append(one)
        else:
            result.book(one)
            surplus -= one.cash
    excess = sum((one.cash for one in doubtful), -surplus)
    for one in doubtful:
        spared = ZERO
        if abs(excess) >= _ROUNDING and excess * one.cash > 0:
            spared = one.cash if abs(excess) + _ROUNDING > abs(one.cash) else excess
        excess -= spared
        result.book(one, spared)
        if spared:
            part = (
                "Not booked" if spared == one.cash else f"Only {one.cash - spared:,.2f} is booked"
            )
            why = "the account's other cash covers it" if shared else "the books allow for it"
            result.notes.append(f"{part}, as {why}: {one}.")
    return result


def _entered_twice(recent: Sequence[Entry], surplus: Decimal, leeway: Decimal) -> Sorted:
    """Takes back a broker's transfer that a person has since entered too, if the cash shows it."""
    result, transfers = Sorted(), [entry for entry in recent if entry.kind in TRANSFER_KINDS]
    by_hand = [entry for entry in transfers if not activity_id(entry)]
    for first, *corrections in _by_activity(transfers).values():
        again = (e for e in by_hand if first.day <= e.day <= first.day + ENTERED_WITHIN)
        explains = abs(surplus + first.cash) < min(abs(surplus), leeway + _ROUNDING)
        if explains and not corrections and any(entry.cash == first.cash for entry in again):
            result.entries += _reversal([first], "entered by hand as well")
            result.notes.append(
                f"The broker's {first.kind} of {abs(first.cash):,.2f} on {first.day} was entered "
                "by hand as well, and counts once."
            )
            surplus += first.cash
    return result


def _entry(activity: Activity) -> Entry:
    assert activity.kind is not None
    reference = f"{_PREFIX}{activity.id} {printable(activity.description)}".strip()
    symbol = None if activity.kind in TRANSFER_KINDS else activity.symbol
    shares = activity.shares if symbol else ZERO
    return Entry(activity.kind, activity.day, symbol, shares, activity.cash, None, reference)


def _by_activity(ledger: Iterable[Entry]) -> dict[str, list[Entry]]:
    found = defaultdict(list)
    for entry in ledger:
        if name := activity_id(entry):
            found[name].append(entry)
    return found


def _reversal(entries: Sequence[Entry], why: str) -> list[Entry]:
    shares, cash = sum((e.shares for e in entries), ZERO), sum((e.cash for e in entries), ZERO)
    if not (shares or cash):
        return []
    reference = f"{_PREFIX}{activity_id(entries[0])} {why}"
    return [replace(entries[0], shares=-shares, cash=-cash, reference=reference)]


def _exchanged(
    activities: Sequence[Activity],
    ours: Collection[str],
    others: Collection[str],
    at_broker: Collection[str],
) -> tuple[set[str], set[Activity]]:
    """The new symbols that can only have come from our holdings, and the shares in our symbols
    that can only have come from the others."""
    together = defaultdict[tuple[date, EntryKind], list[Activity]](list)
    for one in activities:
        if one.kind and one.symbol and one.shares:
            together[one.day, one.kind].append(one)
    received, children, paid_to_others = set[str](), set[str](), set[Activity]()
    for (_, kind), legs in together.items():
        symbols = {leg.symbol or "" for leg in legs}
        gone = symbols.difference(at_broker)
        if kind is EntryKind.SPIN_OFF:
            children |= symbols
        elif not gone.isdisjoint(ours):
            if gone.isdisjoint(others):
                received |= symbols.difference(gone, others)
        elif kind is EntryKind.MERGER and not gone.isdisjoint(others):
            paid_to_others.update(leg for leg in legs if leg.symbol in ours)
    # Nothing is given up for a child, so any holding may be its parent.
    if not others and children.union(ours, received).issuperset(at_broker):
        received |= children
    return received, paid_to_others
