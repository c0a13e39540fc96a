"""The corporate actions that come between a decision and the trading of its orders."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from datetime import date
from fractions import Fraction
from functools import cached_property
from math import prod

from minvar.decision.snapshot import Decision
from minvar.marketdata.listings import MarketView
from minvar.trading.actions import CorporateAction
from minvar.trading.tracking import TrackedOrder


@dataclass(frozen=True)
class ActionsInTheWay:
    """What happens between a decision's close and the session in which its orders would trade."""

    panel: MarketView
    decision: Decision
    session: date

    @cached_property
    def _moves(self) -> dict[str, list[CorporateAction]]:
        """By instrument, its splits and spin-offs."""
        by_name = defaultdict(list)
        for action in self.panel.actions(self.decision.day, self.session):
            if action.ratio != 1 or action.received:
                by_name[action.symbol].append(action)
        return by_name

    @cached_property
    def _gone(self) -> Collection[str]:
        return self.panel.delistings(self.session).keys()

    def __bool__(self) -> bool:
        """False for most stores on most days, which spares a look at each order."""
        return bool(self._moves or self.panel.listings.events)

    def is_gone(self, order: TrackedOrder) -> bool:
        return self._name(order) in self._gone

    def ticker(self, order: TrackedOrder) -> str:
        """Under which its instrument trades in that session."""
        return self.panel.ticker_on(self._name(order), self.session)

    def since(self, order: TrackedOrder, after: date) -> list[CorporateAction]:
        return [action for action in self._moves.get(self._name(order), ()) if action.day > after]

    def ratio(self, order: TrackedOrder, after: date, through: date = date.max) -> Fraction:
        ratios = (action.ratio for action in self.since(order, after) if action.day <= through)
        return prod(ratios, start=Fraction(1))

    def touches(self, order: TrackedOrder) -> bool:
        """Whether its shares, its price or its ticker are no longer those of its day."""
        moved = self.is_gone(order) or bool(self.since(order, order.day))
        return moved or self.ticker(order) != order.symbol

    def _name(self, order: TrackedOrder) -> str:
        return name_in(self.panel, order, self.decision)


def name_in(panel: MarketView, order: TrackedOrder, decision: Decision) -> str:
    """An order has the decision's ticker, or that of the later day for which it was replanned."""
    return panel.follow(order.symbol, max(order.day, decision.named_on))
