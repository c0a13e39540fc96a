"""From a table or a ruling, and the data already known, to the rows that must be added.

`plan` has the steps in their order: read the table (`actions`, `incoming`), join it to the stored
data (`joining`), judge the result (`checks`), and write down the difference (`update`). `rulings`
and `revert` do the same for an operator's word. All of them work on a `window` of the stored data.

May import the panel, tables and calendars, but neither `readers` nor `sources`.
"""

from minvar.marketdata.cleaning.actions import ending_actions, with_withdrawals
from minvar.marketdata.cleaning.plan import plan_actions, plan_table
from minvar.marketdata.cleaning.revert import Reversal, plan_revert
from minvar.marketdata.cleaning.rulings import plan_accept, plan_price, plan_return
from minvar.marketdata.cleaning.update import (
    Counts,
    Revision,
    Update,
    describe_action,
    number_or_none,
)
from minvar.marketdata.cleaning.window import Finding

__all__ = [
    "Counts",
    "Finding",
    "Reversal",
    "Revision",
    "Update",
    "describe_action",
    "ending_actions",
    "number_or_none",
    "plan_accept",
    "plan_actions",
    "plan_price",
    "plan_return",
    "plan_revert",
    "plan_table",
    "with_withdrawals",
]
