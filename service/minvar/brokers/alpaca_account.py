"""An Alpaca account besides its orders: its positions, what it may trade, and its activities."""

from collections.abc import Sequence
from datetime import date, datetime
from decimal import Decimal
from hashlib import sha256
from typing import Annotated, Any

import httpx
from pydantic import AwareDatetime, BaseModel, BeforeValidator, Field, ValidationError

from minvar.brokers.alpaca_session import NEW_YORK, Listed, Session, parse, timestamp
from minvar.brokers.base import Activity, AssetTerms, BrokerError, EntryKind, TradingTerms
from minvar.formats import printable
from minvar.marketdata.spellings import spelling_key
from minvar.trading.account import LARGEST, ZERO

_LEAST_EQUITY_FOR_SHORTS = 2000
_LEAST_BUY = Decimal(1)
_BLOCKS = ("trading_blocked", "account_blocked", "trade_suspended_by_user")
_CODES = {
    EntryKind.DIVIDEND: "DIV DIVCGL DIVCGS DIVROC DIVTXEX CGD",
    EntryKind.TAX: "DIVNRA DIVFT DIVTW INTNRA INTTW WH",
    EntryKind.FEE: "FEE CFEE DIVFEE PTC PTR",
    EntryKind.INTEREST: "INT",
    EntryKind.DEPOSIT: "CSD CSW JNLC ACATC",
    EntryKind.SPLIT: "SPLIT SSP CIL",
    EntryKind.SPIN_OFF: "SPIN SSO",
    EntryKind.MERGER: "MA REORG REO",
    EntryKind.RENAME: "NC SC",
}
_KINDS = {code: kind for kind, codes in _CODES.items() for code in codes.split()}
_MOVING_SHARES = (EntryKind.SPLIT, EntryKind.SPIN_OFF, EntryKind.MERGER, EntryKind.RENAME)

_Amount = Annotated[Decimal, BeforeValidator(lambda v: v or 0), Field(gt=-LARGEST, lt=LARGEST)]
_Day = Annotated[date, BeforeValidator(lambda value: str(value)[:10])]


class Account(BaseModel):
    """The reply to /v2/account."""

    id: str | None = None
    account_number: str | None = None
    cash: Decimal
    equity: Decimal | None = None
    shorting_enabled: bool | None = None
    trading_blocked: bool = False
    account_blocked: bool = False
    trade_suspended_by_user: bool = False

    def require_trading(self) -> None:
        if blocks := [name for name in _BLOCKS if getattr(self, name)]:
            raise BrokerError(
                f"The Alpaca account may not trade ({', '.join(blocks)}). "
                "See its status in Alpaca's dashboard."
            )

    @property
    def why_no_shorts(self) -> str | None:
        if self.equity is not None and self.equity < _LEAST_EQUITY_FOR_SHORTS:
            return f"Alpaca lends only to an account worth {_LEAST_EQUITY_FOR_SHORTS:,} or more"
        return "shorting is off for the Alpaca account" if self.shorting_enabled is False else None


class _Position(BaseModel):
    symbol: str
    qty: Decimal
    side: str


class _Asset(BaseModel):
    symbol: str
    tradable: bool = True
    shortable: bool | None = None
    borrow_status: str | None = None
    easy_to_borrow: bool | None = None
    fractionable: bool | None = None
    min_order_size: _Amount = ZERO
    min_trade_increment: _Amount = ZERO
    price_increment: _Amount = ZERO

    def terms(self) -> AssetTerms:
        easy = self.borrow_status == "easy_to_borrow" if self.borrow_status else self.easy_to_borrow
        return AssetTerms(
            self.tradable,
            shortable=self.shortable is not False and easy is not False,
            fractional=self.fractionable is not False,
            least_shares=self.min_order_size,
            share_step=self.min_trade_increment or None,
            tick=self.price_increment or None,
        )


class _Activity(Listed):
    activity_type: str
    activity_sub_type: str | None = None
    status: str | None = None
    day: _Day | None = Field(None, alias="date")
    created_at: AwareDatetime | None = None
    net_amount: _Amount = ZERO
    symbol: str | None = None
    qty: _Amount = ZERO
    description: str | None = None

    def ours(self) -> Activity:
        kind = _KINDS.get(self.activity_type)
        if self.activity_sub_type == "SDIV":
            kind = EntryKind.SPLIT
        elif kind is EntryKind.DEPOSIT and self.net_amount < 0:
            kind = EntryKind.WITHDRAWAL
        booked_on = self.created_at.astimezone(NEW_YORK).date() if self.created_at else None
        if not (day := self.day or booked_on):
            raise BrokerError(f"Alpaca's activity {printable(self.id)} has no date.")
        # With a dividend or a fee, qty is the position that it is for.
        shares = self.qty if self.symbol and (kind is None or kind in _MOVING_SHARES) else ZERO
        return Activity(
            "_".join(printable(self.id).split()),
            kind,
            # A split may bear the date of its eve, while the shares change only when it is booked.
            max(day, booked_on or day) if shares else day,
            self.net_amount,
            self.symbol or None,
            shares,
            " ".join(filter(None, [self.activity_type, self.description]))[:200],
            self.created_at,
            cancelled=self.status == "canceled",
        )


def read(session: Session) -> Account:
    return session.get(Account, "/v2/account")


def identity(session: Session) -> str:
    """By its number. Where a gateway withholds that, the keys have to tell."""
    account = read(session)
    by_keys = sha256(f"{session.connection.host} {session.key_id}".encode()).hexdigest()[:8]
    return f"Alpaca account {printable(account.account_number or account.id or by_keys)}"


def positions(session: Session) -> dict[str, Decimal]:
    held = session.get(list[_Position], "/v2/positions")
    return {one.symbol: -abs(one.qty) if one.side == "short" else one.qty for one in held}


def activities(session: Session, since: datetime) -> list[Activity]:
    query = {"category": "non_trade_activity", "after": timestamp(since)}
    listed = session.activities(list[_Activity], "/v2/account/activities", **query)
    return [one.ours() for one in listed if one.activity_type != "FILL" and one.status != "pending"]


def terms(session: Session, symbols: Sequence[str]) -> TradingTerms:
    """In two requests, however many symbols there are. Raises if the account may not trade."""
    account = read(session)
    account.require_trading()
    assets = _assets(session, symbols)
    unread = "Alpaca lists no assets, so each symbol is taken to be tradable and shortable."
    return TradingTerms(
        assets or {},
        account.why_no_shorts,
        _LEAST_BUY,
        fractional_limit_orders=False,
        notes=(unread,) if assets is None else (),
    )


def _assets(session: Session, symbols: Sequence[str]) -> dict[str, AssetTerms] | None:
    """A symbol that the list lacks is inactive or unknown. None if there is no list."""
    query = {"status": "active", "asset_class": "us_equity"}
    response = session.request("GET", "/v2/assets", params=query)
    if response.status_code == httpx.codes.NOT_FOUND:
        return None
    # Only the wanted entries are checked, so that an odd one among thousands stops nothing.
    listed = {str(entry.get("symbol")): entry for entry in parse(list[dict[str, Any]], response)}
    if not listed:
        return None
    if not listed.keys() >= set(symbols):
        listed = {spelling_key(symbol): entry for symbol, entry in listed.items()} | listed
    found = {}
    for symbol in symbols:
        entry = listed.get(symbol) or listed.get(spelling_key(symbol))
        try:
            found[symbol] = _Asset.model_validate(entry).terms() if entry else AssetTerms(False)
        except ValidationError as error:
            fault = error.errors()[0]
            raise BrokerError(
                f"Alpaca's asset {symbol} cannot be read ({fault['loc'][0]}: {fault['msg']})."
            ) from None
    return found
