"""Deposits and withdrawals."""

from decimal import Decimal

from minvar.errors import ConflictError
from minvar.formats import printable
from minvar.store.accounts import find_transfer, post
from minvar.trading.account import Entry, EntryKind, check_amount
from minvar.workflows.account.holdings import holdings_of
from minvar.workflows.locking import changing
from minvar.workflows.service import Service


def transfer(
    service: Service, name: str, amount: Decimal, *, withdraw: bool = False, reference: str = ""
) -> Decimal:
    """Returns the cash afterwards. A transfer with a reference is booked only once."""
    check_amount(amount, "The amount")
    change, reference = -amount if withdraw else amount, printable(reference)
    with changing(service, name) as (transaction, snapshot):
        portfolio = snapshot.portfolio
        earlier = (
            find_transfer(transaction.connection, portfolio.id, reference) if reference else None
        )
        if earlier == change:
            return portfolio.cash
        if earlier is not None:
            raise ConflictError(f"The reference {reference!r} is on record with {earlier}.")
        # More than the cash is allowed: that is how one asks the next rebalance to sell.
        equity = holdings_of(service, transaction.connection, name).equity if withdraw else None
        if equity is not None and amount >= equity and amount > portfolio.cash:
            raise ConflictError(
                f"{name} is worth {equity:,.2f}. To take all out, first sell everything: "
                "`minvar portfolio update --cash-buffer 1`, then `minvar run --again`."
            )
        kind = EntryKind.WITHDRAWAL if withdraw else EntryKind.DEPOSIT
        entry = Entry(kind, snapshot.booking_day(service.clock()), cash=change, reference=reference)
        post(transaction, portfolio.id, [entry])
        event = "cash_withdrawn" if withdraw else "cash_deposited"
        transaction.record(
            event, {"amount": amount, "reference": reference}, portfolio_id=portfolio.id
        )
        return portfolio.cash + change
