import sqlite3
from contextlib import closing
from datetime import date

import psycopg
import pytest

from tests.marketdata.readers.reading import days, series
from tests.marketdata.sources.polling import failure, poll


@pytest.fixture
def database(tmp_path):
    with closing(sqlite3.connect(path := tmp_path / "market data.db")) as connection, connection:
        connection.execute("CREATE TABLE eod (day, ticker, close)")
        rows = [("2024-01-02", "NA", 1.234), ("2024-01-03", "NA", 1.1 + 2.2)]
        connection.executemany("INSERT INTO eod VALUES (?, ?, ?)", rows)
    return path


def test_reads_exact_values_since_a_day(database):
    source = {"url": f"sqlite:///{database}", "query": "SELECT * FROM eod WHERE day >= :since"}
    assert series(poll("sql", **source)) == {"prices": {"NA": [1.234, 1.1 + 2.2]}}
    assert days(poll("sql", start=date(2024, 1, 3), **source)) == ["2024-01-03"]
    assert "no rows" in failure("sql", since=date(2024, 1, 4), **source)


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("DELETE FROM eod RETURNING *", "readonly"),
        ("DROP TABLE eod", "readonly"),
        ("SELECT * FROM absent", "no such table"),
        ("SELECT * FROM eod WHERE day > :other", ":since"),
        (
            "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT max(i) FROM n",
            "longer than timeout_seconds",
        ),
    ],
)
def test_a_faulty_query_is_named_and_changes_nothing(database, query, cause):
    before = database.read_bytes()
    limits = {"timeout_seconds": 0.05, "options": {"total_seconds": "60"}}
    assert cause in failure("sql", url=str(database), query=query, **limits)
    assert database.read_bytes() == before


def test_a_missing_database_is_not_created(tmp_path):
    assert "unable to open" in failure("sql", url=str(tmp_path / "typo.db"), query="SELECT 1")
    assert not list(tmp_path.iterdir())


def test_a_wrong_url_keeps_its_password():
    message = failure("sql", url="nosuchdb://me:hunter2@/prices", query="SELECT 1")
    assert "database url" in message
    assert "hunter2" not in message


def test_postgresql_is_read_only_and_ends_slow_queries(postgres):
    url = postgres.new_database(migrated=False)
    with psycopg.connect(url) as connection:
        connection.execute(
            "CREATE TABLE eod AS SELECT DATE '2024-01-02' AS day, 'NA' AS ticker, 1.234 AS close; "
            "CREATE SEQUENCE tickets"
        )
    table = poll("sql", url=url, query="SELECT * FROM eod WHERE day >= :since")
    assert series(table) == {"prices": {"NA": [1.234]}}
    assert "read-only" in failure("sql", url=url, query="SELECT nextval('tickets')")
    limits = {"timeout_seconds": 0.05, "retries": 0, "options": {"total_seconds": "60"}}
    assert "timeout" in failure("sql", url=url, query="SELECT pg_sleep(30)", **limits)
