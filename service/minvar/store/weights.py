"""A decision's weights, a row for each symbol."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import starmap
from operator import attrgetter
from typing import Any

from sqlalchemy import Connection, bindparam, select

from minvar.store.bulk import BulkQuery, fields_of
from minvar.store.tables import weights
from minvar.store.transaction import Transaction


@dataclass(frozen=True)
class WeightRow:
    symbol: str
    previous_weight: float
    target_weight: float
    delta: float
    model_weight: float | None
    held_weight: float | None
    held_shares: Decimal
    price: Decimal | None


@dataclass(frozen=True)
class ChosenWeights:
    """What the next decision builds on."""

    target: Mapping[str, float]
    model: Mapping[str, float]
    """Of the symbols that were estimated."""


def _weights_query(*names: str) -> BulkQuery:
    return BulkQuery(
        select(*weights.c[names]).where(weights.c.decision_id == bindparam("decision"))
    )


_WEIGHT_FIELDS = tuple(WeightRow.__dataclass_fields__)
_WEIGHTS = _weights_query(*_WEIGHT_FIELDS)
_CHANGES = _weights_query("symbol", "previous_weight", "target_weight", "delta")
_CHOSEN = _weights_query("symbol", "target_weight", "model_weight")


def weights_of(connection: Connection, decision_id: int) -> list[WeightRow]:
    """By symbol, sorted here because a database's collation may differ from Python's."""
    rows = starmap(WeightRow, _WEIGHTS.rows(connection, decision=decision_id))
    return sorted(rows, key=attrgetter("symbol"))


def weight_changes(connection: Connection, decision_id: int) -> list[tuple[Any, ...]]:
    """Symbol, previous weight, target weight and delta, by symbol."""
    return sorted(_CHANGES.rows(connection, decision=decision_id))


def chosen_weights(connection: Connection, decision_id: int) -> ChosenWeights:
    rows = sorted(_CHOSEN.rows(connection, decision=decision_id))
    return ChosenWeights(
        target={symbol: target for symbol, target, _ in rows},
        model={symbol: model for symbol, _, model in rows if model is not None},
    )


def add_weights(transaction: Transaction, decision_id: int, rows: Sequence[WeightRow]) -> None:
    transaction.append_columns(weights, fields_of(rows, _WEIGHT_FIELDS), decision_id=decision_id)
