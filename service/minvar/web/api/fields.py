"""Values as they travel in JSON and in queries."""

from datetime import date
from decimal import Decimal
from re import fullmatch
from typing import Annotated, Any

from fastapi import Query
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    WithJsonSchema,
)

from minvar.formats import decimal_text

LARGEST_ID = 2**31 - 1
LARGEST_PAGE = 1_000
LONGEST_REASON = 1_000

_DECIMAL = r"^-?[0-9]{1,12}(\.[0-9]{1,12})?$"
_DAY = r"(19|20|21)[0-9]{2}-[0-9]{2}-[0-9]{2}"


class Body(BaseModel):
    """A misspelt field is refused, since ignoring it could drop a fee or a date."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class Reply(BaseModel):
    model_config = ConfigDict(from_attributes=True, use_attribute_docstrings=True)


def _written_as(pattern: str, advice: str) -> BeforeValidator:
    def check(value: Any) -> str:
        if not isinstance(value, str) or not fullmatch(pattern, value):
            raise ValueError(advice)
        return value

    return BeforeValidator(check)


def _printable(text: str) -> str:
    if not text.isprintable():
        raise ValueError("use printable characters only")
    return text


Exact = Annotated[Decimal, PlainSerializer(decimal_text, return_type=str)]
Amount = Annotated[
    Decimal,
    _written_as(_DECIMAL, 'write a string such as "12.50", of up to 12 digits each side'),
    WithJsonSchema({"type": "string", "pattern": _DECIMAL, "examples": ["12.50"]}),
]
Day = Annotated[date, _written_as(_DAY, "write a date from 1900 to 2199 as YYYY-MM-DD")]
Label = Annotated[str, Field(min_length=1, max_length=200), AfterValidator(_printable)]
Reason = Annotated[str, Field(max_length=LONGEST_REASON)]
Limit = Annotated[int, Query(ge=1, le=LARGEST_PAGE)]
Before = Annotated[int | None, Query(ge=1, le=LARGEST_ID, description="Only lower ids.")]


class Remark(Body):
    reason: Reason = ""


NO_REMARK = Remark()
