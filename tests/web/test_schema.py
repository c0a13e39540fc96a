import os
from dataclasses import fields
from itertools import count
from uuid import uuid4

import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import response_schema_conformance, status_code_conformance

from minvar.cli.options import READ_OPTIONS
from minvar.marketdata.table import ReadOptions
from minvar.web.api.data import FileHandling, Handling
from minvar.web.app import create_app
from tests.desk import REAL_LIMITS, Desk
from tests.web.serving import listening

EXAMPLES = int(os.environ.get("SCHEMA_EXAMPLES", "3"))
"""For each route, valid and invalid. Raise it for a longer search after changing a route."""
CHECKS = [not_a_server_error, status_code_conformance, response_schema_conformance]


@pytest.mark.long
def test_generated_requests_get_documented_answers_and_no_server_error(
    open_service, postgres, clock
):
    """On PostgreSQL, which is the stricter about text and the size of numbers."""
    desk = Desk(open_service(postgres.new_database()), clock)
    desk.create(REAL_LIMITS | {"broker": "file"})
    desk.run()
    desk.report(desk.fill(desk.orders()[0], 1))
    with listening(create_app(desk.service, stopping=lambda: True)) as address:
        schema = schemathesis.openapi.from_url(f"{address}/openapi.json")
        operations = [result.ok() for result in schema.get_all_operations()]
        statuses = {op.label: explore(op, desk.orders()[0].client_order_id) for op in operations}
    assert [
        label for label in statuses if label.startswith("GET") and 200 not in statuses[label]
    ] == []
    assert {404, 422} <= set().union(*statuses.values())


def explore(operation, order_id):
    """All but the last valid request name things that exist, so that they get past the look-ups."""
    statuses, numbers = set(), count(1)

    @settings(
        max_examples=EXAMPLES, phases=[Phase.generate], suppress_health_check=list(HealthCheck)
    )
    @given(st.data())
    def call(mode, data):
        case = data.draw(operation.as_strategy(generation_mode=mode))
        if next(numbers) != EXAMPLES:
            real = {"name": "core", "decision_id": 1}
            case.path_parameters = {name: real[name] for name in case.path_parameters or {}}
            case.headers = {"Idempotency-Key": str(uuid4())}
        if mode.is_positive and operation.path.endswith("/fills"):
            for report in (*case.body.get("fills", ()), *case.body.get("endings", ())):
                report["client_order_id"] = order_id
        statuses.add(case.call_and_validate(checks=CHECKS).status_code)

    call(schemathesis.GenerationMode.POSITIVE)
    if operation.body or operation.query:
        call(schemathesis.GenerationMode.NEGATIVE)
    return statuses


def test_the_api_and_the_command_line_offer_every_reading_option():
    offered = FileHandling.model_fields.keys() - {"filename", *Handling.model_fields}
    assert offered == READ_OPTIONS.keys() == {field.name for field in fields(ReadOptions)}
