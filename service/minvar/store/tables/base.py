"""What all tables share."""

from typing import Any

from sqlalchemy import Column, ForeignKey, Integer, MetaData

# SQLite's batch migrations lose constraints that have no name.
metadata = MetaData(
    naming_convention={
        "pk": "pk_%(table_name)s",
        "fk": "fk_%(table_name)s_%(column_0_name)s",
        "uq": "uq_%(table_name)s_%(column_0_N_name)s",
        "ix": "ix_%(table_name)s_%(column_0_N_name)s",
        "ck": "ck_%(table_name)s_%(constraint_name)s",
    }
)


def serial() -> Column[int]:
    """Numbered by the writer, who holds the write lock: no gaps, and in the order of commit."""
    return Column("id", Integer, primary_key=True, autoincrement=False)


def required(name: str, *definition: Any) -> Column[Any]:
    return Column(name, *definition, nullable=False)


def reference(name: str, target: str, *, nullable: bool = False) -> Column[int]:
    return Column(name, Integer, ForeignKey(target), nullable=nullable)


def changing(name: str, kind: Any, *, nullable: bool = True) -> Column[Any]:
    """Present state beside history: it may be updated, so seals leave it out."""
    return Column(name, kind, nullable=nullable, info={"changing": True})
