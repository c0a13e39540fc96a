"""The field types that requests and replies share. Amounts are text; weights are fractions."""

from datetime import date
from decimal import Decimal
from pathlib import Path
from re import fullmatch
from typing import Annotated, Any, Literal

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
from minvar.marketdata.readers import read_options
from minvar.marketdata.readers.cells import read_symbol
from minvar.marketdata.table import ReadOptions

LARGEST_ID = 2**31 - 1
LONGEST_REASON = 1_000
_LARGEST_PAGE = 1_000
_DECIMAL = r"^-?[0-9]{1,12}(\.[0-9]{1,12})?$"
_DAY = r"(19|20|21)[0-9]{2}-[0-9]{2}-[0-9]{2}"

FILE_BODY = {
    "requestBody": {
        "required": True,
        "content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}},
    }
}
"""The `openapi_extra` of a route whose body is a file."""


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


def _symbol(text: str) -> str:
    return read_symbol(text, "as in a file")


Exact = Annotated[Decimal, PlainSerializer(decimal_text, return_type=str)]
Amount = Annotated[
    Decimal,
    _written_as(_DECIMAL, 'write a string such as "12.50", of up to 12 digits each side'),
    WithJsonSchema({"type": "string", "pattern": _DECIMAL, "examples": ["12.50"]}),
]
Day = Annotated[date, _written_as(_DAY, "write a date from 1900 to 2199 as YYYY-MM-DD")]
Label = Annotated[str, Field(min_length=1, max_length=200), AfterValidator(_printable)]
Symbol = Annotated[Label, AfterValidator(_symbol)]
Id = Annotated[int, Field(ge=1, le=LARGEST_ID, strict=True)]
Reason = Annotated[str, Field(max_length=LONGEST_REASON)]
Limit = Annotated[int, Query(ge=1, le=_LARGEST_PAGE)]
Before = Annotated[int | None, Query(ge=1, le=LARGEST_ID, description="Only lower ids.")]
After = Annotated[int, Query(ge=0, le=LARGEST_ID)]


class Body(BaseModel):
    """A misspelt field is refused, since ignoring it could drop a fee or a date."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class Remark(Body):
    reason: Reason = ""


class NoFields(Body):
    """The body is empty, or left out."""


NO_REMARK, NO_FIELDS = Remark(), NoFields()


class Trial(Body):
    dry_run: bool = Field(False, description="Say what would change, and store nothing.")


class Upload(Trial):
    """The query that goes with a file: its name, and the options of reading it."""

    filename: Label = Field("upload", description="For the record, and a lone series' symbol.")
    date_order: Literal["dmy", "mdy"] | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: Label | None = None
    sheet: Label | None = None

    def options(self) -> ReadOptions:
        return read_options(self.model_dump(include=set(ReadOptions.__dataclass_fields__)))

    def path(self) -> Path:
        """Only a name, for readers that are given the content too."""
        return Path(Path(self.filename).name or "upload")


class Reply(BaseModel):
    model_config = ConfigDict(from_attributes=True, use_attribute_docstrings=True)


class Fault(Reply):
    detail: str
