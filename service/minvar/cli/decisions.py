"""`minvar history`, `weights` and `orders`."""

from datetime import date
from typing import TYPE_CHECKING, Annotated

import typer

from minvar.cli.options import Name, date_option
from minvar.cli.output import PRICE, Csv, Json, print_note, print_rows
from minvar.cli.wiring import open_quietly

if TYPE_CHECKING:
    from sqlalchemy import Connection

    from minvar.decision.snapshot import Decision

app = typer.Typer()

Day = Annotated[date | None, date_option("--date", help="The decision's day. [default: newest]")]
DecisionId = Annotated[
    int | None, typer.Option("--decision", metavar="ID", help="Its id, as `history` shows it.")
]

DRAFT_ORDER_COLUMNS = {
    "client_order_id": "",
    "symbol": "",
    "side": "",
    "quantity": ",f",
    "price": PRICE,
    "limit_price": ",f",
}
_ORDER_COLUMNS = DRAFT_ORDER_COLUMNS | {"status": "", "filled": ",f", "reason": ""}
_WEIGHT_COLUMNS = {
    "symbol": "",
    "previous_weight": ".2%",
    "target_weight": ".2%",
    "delta": "+.2%",
    "model_weight": ".2%",
    "held_weight": ".2%",
    "held_shares": ",f",
    "price": PRICE,
    "risk_share": "z.2%",
}
_HISTORY_COLUMNS = {
    "date": "",
    "id": "d",
    "status": "",
    "turnover": ".3f",
    "psi": ".4f",
    "relative_loss": ".4f",
    "forecast_volatility": ".2%",
    "equity": ",.2f",
    "reason": "",
    "value_traded": ".3f",
}
_QUIET_COLUMNS = {
    "date": "",
    "gain": "z.3%",
    "threshold": ".3%",
    "forecast_volatility": ".2%",
    "equity": ",.2f",
}


@app.command()
def history(
    context: typer.Context,
    name: Name,
    quiet: Annotated[
        bool, typer.Option("--quiet-days", help="List the days when --every auto did not trade.")
    ] = False,
    as_json: Json = False,
    as_csv: Csv = False,
) -> None:
    """List a portfolio's decisions, oldest first."""
    from minvar.store.decisions import decision_summaries
    from minvar.store.portfolios import get_portfolio
    from minvar.store.reviews import review_summaries
    from minvar.store.value_traded import with_value_traded

    with open_quietly(context).database.read() as connection:
        portfolio_id = get_portfolio(connection, name).id
        if quiet:
            rows = review_summaries(connection, portfolio_id)
            columns, forecast = _QUIET_COLUMNS, "volatility"
        else:
            rows = with_value_traded(connection, decision_summaries(connection, portfolio_id))
            columns, forecast = _HISTORY_COLUMNS, "volatility_after"
    for row in rows:
        row |= {"date": row["day"], "forecast_volatility": row[forecast]}
    print_rows(rows, columns, as_json=as_json, as_csv=as_csv)
    if quiet and not rows:
        print_note(f"{name} has had no quiet day. Only a portfolio with --every auto has them.")


@app.command()
def weights(
    context: typer.Context,
    name: Name,
    day: Day = None,
    decision_id: DecisionId = None,
    as_json: Json = False,
    as_csv: Csv = False,
) -> None:
    """Show a decision's previous and target weights, their deltas and their shares of risk."""
    from minvar.store.decisions import weights_of
    from minvar.workflows.access import find_decision

    with open_quietly(context).database.read() as connection:
        decision = find_decision(connection, name, day, decision_id)
        rows = [vars(row) for row in weights_of(connection, decision.id)]
        which = _say_which(connection, decision)
    print_rows(rows, _WEIGHT_COLUMNS, as_json=as_json, as_csv=as_csv)
    print_note(which)


@app.command()
def orders(
    context: typer.Context,
    name: Name,
    day: Day = None,
    decision_id: DecisionId = None,
    as_json: Json = False,
    as_csv: Csv = False,
) -> None:
    """Show a decision's orders, in the order of sending."""
    from minvar.store.orders import orders_of
    from minvar.workflows.access import find_decision

    with open_quietly(context).database.read() as connection:
        decision = find_decision(connection, name, day, decision_id)
        tracked = orders_of(connection, decision.id)
        which = _say_which(connection, decision)
    fields = [*_ORDER_COLUMNS, "follows", "replaces", "broker_order_id"]
    rows = [{field: getattr(order, field) for field in fields} for order in tracked]
    print_rows(rows, _ORDER_COLUMNS, as_json=as_json, as_csv=as_csv)
    print_note(which)
    if not rows:
        for note in decision.details["notes"]:
            print_note(note)


def _say_which(connection: "Connection", decision: "Decision") -> str:
    from minvar.store.value_traded import value_traded

    traded = value_traded(connection, decision.id)
    beside = "" if traded is None else f" Value traded: {traded:.4f}."
    because = f" {decision.reason}" if decision.status == "blocked" else ""
    return (
        f"Decision {decision.id} of {decision.day} is {decision.status}. "
        f"Turnover: {decision.turnover:.4f}.{beside}{because}"
    )
