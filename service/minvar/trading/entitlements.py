"""What corporate actions do to an account, and which of that its ledger still lacks."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from decimal import Decimal
from fractions import Fraction
from itertools import groupby

from minvar.trading.account import ACTION_KINDS, ZERO, Entry, EntryKind
from minvar.trading.actions import CorporateAction
from minvar.trading.activities import activity_id

BOOKED_EARLY, BOOKED_LATE = timedelta(days=5), timedelta(days=60)
"""How long before and after its day a broker may book an action."""

_CENT = Decimal("0.01")
_FRACTIONS_PER_SHARE = 10**9
_Key = tuple[EntryKind, date, str | None]


@dataclass(frozen=True)
class Entitlement:
    """An action under the tickers of its day, with what booking it needs."""

    action: CorporateAction
    prices: Mapping[str, Decimal] = field(default_factory=dict)
    """After the action, of its symbol and of those received. Fractions are paid out at them."""
    reused_on: date = date.max
    """For a rename or a delisting: from this day its ticker means another instrument."""
    in_the_prices: bool = False
    """The shares were bought at adjusted prices, which allow for it. The ledger stays as it is."""


def missing_entries(
    entitlements: Sequence[Entitlement],
    positions: Mapping[str, Decimal],
    booked: Sequence[Entry],
    *,
    fractional: bool,
    whole: Collection[str] = (),
) -> list[Entry]:
    """What the actions call for, less what is booked already.

    `booked` holds the ledger from the day of the first action on, and `whole` the tickers that
    have no fractions even in a `fractional` account. Booking only the difference makes a repeat
    harmless, and puts right a late fill or an action that was corrected, withdrawn or late. So the
    ledger's sums do not depend on the order in which news arrives.

    The broker's own entries for an action take the place of what it calls for.
    """
    account = _Account(positions, lambda symbol: fractional and symbol not in whole)
    skipped = {(one.action.day, one.action.symbol) for one in entitlements if one.in_the_prices}
    done: dict[_Key, list[Entry]] = defaultdict(list)
    counted = sorted((one for one in entitlements if not one.in_the_prices), key=_day)
    trades = []
    for entry in booked:
        account.held[entry.symbol] -= entry.shares
        if activity_id(entry):
            if action := _reported_by(entry, counted):
                account.take_brokers_word(action, entry)
            elif entry.shares:
                trades.append(entry)
        elif entry.kind in ACTION_KINDS and (entry.day, entry.symbol) not in skipped:
            done[entry.kind, entry.day, entry.symbol].append(entry)
        elif entry.symbol is not None and entry.shares:
            trades.append(entry)
    trades.sort(key=lambda entry: entry.day, reverse=True)
    for day, of_day in groupby(counted, key=_day):
        # A trade on the ex-date is already in new shares, and earns no dividend.
        while trades and trades[-1].day < day:
            account.trade(trades.pop())
        account.apply(list(of_day))
    while trades:
        account.trade(trades.pop())
    missing = []
    for key in sorted(
        {*account.due, *done}, key=lambda k: (k[1], ACTION_KINDS.index(k[0]), k[2] or "")
    ):
        shares, cash, terms = account.due.get(key, (ZERO, ZERO, "withdrawn"))
        shares -= sum(entry.shares for entry in done[key])
        cash -= sum(entry.cash for entry in done[key])
        if shares or cash:
            missing.append(
                Entry(*key, shares, cash, None, terms + " (corrected)" * bool(done[key]))
            )
    return missing


def split_shares(shares: Decimal, ratio: Fraction, *, fractional: bool) -> Decimal:
    """Shares after a split, rounded toward zero."""
    unit = _FRACTIONS_PER_SHARE if fractional and shares > 0 else 1
    return Decimal(int(Fraction(shares) * ratio * unit)) / unit


def is_brokers_reorganisation(entry: Entry) -> bool:
    """Whether it is the broker's word on a split, a rename, a merger, a spin-off or a delisting."""
    paid = entry.kind is EntryKind.DIVIDEND
    return entry.kind in ACTION_KINDS and not paid and activity_id(entry) is not None


def _reported_by(entry: Entry, entitlements: Sequence[Entitlement]) -> CorporateAction | None:
    """The nearest action that changes the entry's symbol. Brokers and vendors name kinds apart."""
    if not is_brokers_reorganisation(entry):
        return None
    near = [
        action
        for action in (one.action for one in entitlements)
        if action.day - BOOKED_EARLY <= entry.day <= action.day + BOOKED_LATE
        if entry.symbol in action.successors
        or (entry.symbol == action.symbol and (action.ratio != 1 or action.ends_ticker))
        # The cash for a child's fraction may be filed under its parent.
        or (entry.symbol == action.symbol and action.received and not entry.shares)
    ]
    return min(near, key=lambda action: abs(action.day - entry.day), default=None)


def _day(one: Entitlement) -> date:
    return one.action.day


class _Account:
    """Shares, taken through trades and actions in the order of their days."""

    def __init__(self, positions: Mapping[str, Decimal], fractional: Callable[[str], bool]) -> None:
        self.held = defaultdict[str | None, Decimal](Decimal, positions.items())
        self.due: dict[_Key, tuple[Decimal, Decimal, str]] = {}
        """The shares, cash and terms of each entry that the actions call for."""
        self._fractional = fractional
        self._given_up: dict[str | None, Entitlement] = {}
        self._reported: dict[CorporateAction, dict[str | None, Decimal]] = {}

    def take_brokers_word(self, action: CorporateAction, entry: Entry) -> None:
        """Its shares stand for ours in that symbol, and all the action's cash is its to pay."""
        shares = self._reported.setdefault(action, {})
        if entry.shares:
            shares[entry.symbol] = shares.get(entry.symbol, ZERO) + entry.shares

    def trade(self, entry: Entry) -> None:
        self._receive(entry.symbol, entry.shares, entry.day)

    def apply(self, of_day: Sequence[Entitlement]) -> None:
        """Renames come first, and what is received takes no part in that day's other actions."""
        taken = {one.action.renamed_to for one in of_day} - {None}
        # A ticker that passes to another company on this day is given up at the same moment.
        first = [
            one
            for one in of_day
            if one.action.renamed_to or (one.action.ends_ticker and one.action.symbol in taken)
        ]
        self._exchange_all(first)
        for one in of_day:
            self._split_and_pay(one)
        self._exchange_all([one for one in of_day if one.action.reorganises and one not in first])

    def _exchange_all(self, entitlements: Sequence[Entitlement]) -> None:
        shares = [self.held[one.action.symbol] for one in entitlements]
        for one in entitlements:
            if one.action.ends_ticker:
                self.held[one.action.symbol] = ZERO
                self._given_up[one.action.symbol] = one
        for one in entitlements:
            self._given_up.pop(one.action.renamed_to, None)
        for one, held in zip(entitlements, shares, strict=True):
            self._exchange(one, held, one.action.day)

    def _receive(self, symbol: str | None, shares: Decimal, day: date) -> None:
        """Shares under a ticker that is gone, as from a late fill or a statement, follow it."""
        if (gone := self._given_up.get(symbol)) and day < gone.reused_on:
            # Out of the way meanwhile, so that two mergers into each other come to an end.
            del self._given_up[symbol]
            self._exchange(gone, shares, day)
            self._given_up[symbol] = gone
        else:
            self.held[symbol] += shares

    def _split_and_pay(self, one: Entitlement) -> None:
        action, before = one.action, self.held[one.action.symbol]
        if action.ratio != 1:
            after, in_lieu = self._converted(before, action.ratio, action.symbol, one)
            self.held[action.symbol] = after
            self._owe(
                EntryKind.SPLIT, one, action.symbol, after - before, in_lieu, _terms(action.ratio)
            )
        if action.dividend:
            cash = self.held[action.symbol] * action.dividend
            self._owe(
                EntryKind.DIVIDEND, one, action.symbol, ZERO, cash, f"{action.dividend} a share"
            )

    def _exchange(self, one: Entitlement, shares: Decimal, day: date) -> None:
        """What `shares` become in a rename, a merger, a spin-off or a delisting."""
        action, old = one.action, one.action.symbol
        if new := action.renamed_to:
            self._owe(EntryKind.RENAME, one, old, -shares, ZERO, f"{old} became {new}")
            self._owe(EntryKind.RENAME, one, new, shares, ZERO, f"{old} became {new}")
            self._receive(new, shares, day)
            return
        kind = EntryKind.SPIN_OFF if action.payout is None else EntryKind.MERGER
        if action.payout is not None:
            into = "".join(f", and {_terms(ratio)} of {new}" for new, ratio in action.received)
            ending, terms = kind if into else EntryKind.DELISTING, f"{action.payout} a share{into}"
            self._owe(ending, one, old, -shares, shares * action.payout, terms)
        for new, ratio in action.received:
            count, in_lieu = self._converted(shares, ratio, new, one)
            self._owe(kind, one, new, count, in_lieu, f"{_terms(ratio)} of {old}")
            self._receive(new, count, day)

    def _converted(
        self, shares: Decimal, ratio: Fraction, symbol: str, one: Entitlement
    ) -> tuple[Decimal, Decimal]:
        """The new shares, and the cash in lieu of a fraction."""
        whole = split_shares(shares, ratio, fractional=self._fractional(symbol))
        rest = Fraction(shares) * ratio - Fraction(whole)
        return whole, (one.prices.get(symbol, ZERO) * rest.numerator / rest.denominator).quantize(
            _CENT
        )

    def _owe(
        self,
        kind: EntryKind,
        one: Entitlement,
        symbol: str,
        shares: Decimal,
        cash: Decimal,
        terms: str,
    ) -> None:
        reported = self._reported.get(one.action)
        if reported is not None and kind is not EntryKind.DIVIDEND:
            cash, terms = ZERO, f"{terms}, as the broker booked it"
            if symbol in reported:
                self.held[symbol] += reported[symbol] - shares
                reported[symbol] = shares = ZERO
        key = kind, one.action.day, symbol
        so_far = self.due.get(key, (ZERO, ZERO))
        self.due[key] = so_far[0] + shares, so_far[1] + cash, terms


def _terms(ratio: Fraction) -> str:
    return f"{ratio.numerator} for {ratio.denominator}"
