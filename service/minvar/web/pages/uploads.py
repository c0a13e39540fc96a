"""Uploading market data or a broker's statement: a preview, and then its confirmation.

The server keeps nothing in between. The preview's page carries the file in a hidden field.
"""

import zlib
from base64 import urlsafe_b64decode, urlsafe_b64encode
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, Request, Response
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import UploadFile

from minvar.errors import DataError, MinvarError, SettingsError
from minvar.formats import counted, printable
from minvar.marketdata.readers import read_market_bytes, read_options
from minvar.marketdata.table import ReadOptions
from minvar.store.ledger import load_account
from minvar.store.portfolios import get_portfolio, portfolio_names
from minvar.web.backend import RawBody, Visit, Visiting
from minvar.web.links import DATA, portfolio_link
from minvar.web.pages.forms import Fields, Receipt, act_once, day_in, number_in, read_fields
from minvar.web.rendering import render
from minvar.workflows.fills import ImportedFills, import_fills, read_fills
from minvar.workflows.ingest import IngestReport, ingest
from minvar.workflows.previews import Change, MovedError, Preview
from minvar.workflows.service import Service
from minvar.workflows.statements import Imported, import_positions, read_statement

router = APIRouter(prefix="/uploads/{kind}")

Kind = Literal["prices", "positions", "trades"]
Outcome = IngestReport | Imported | ImportedFills

LARGEST_FILE = 16 * 2**20
"""The guard's limit on these paths leaves room for it in base 64."""
_LONGEST_FIELD = 255
_READING = tuple(field.name for field in fields(ReadOptions))
_OF_STATEMENTS = ("portfolio", "account", "date_order", "decimal", "encoding", "sheet")
_OPTIONS: dict[Kind, tuple[str, ...]] = {
    "prices": (*_READING, "calendar", "again"),
    "positions": (*_OF_STATEMENTS, "cash", "date", "keep_apart"),
    "trades": (*_OF_STATEMENTS, "book_charges", "skip_unmatched"),
}
"""Those of `minvar ingest`, `positions import` and `fills import`."""


@dataclass(frozen=True)
class _Upload:
    kind: Kind
    form: Fields
    content: bytes = b""
    """Empty if no file has been chosen, or it was refused."""
    fault: MinvarError | None = None

    @property
    def name(self) -> str:
        """Only ever text, and never a path that is opened."""
        last = self.form.get("filename", "").replace("\\", "/").rpartition("/")[2]
        return last[-_LONGEST_FIELD:].strip() if last.strip(". ") else "upload"

    @property
    def options(self) -> dict[str, str]:
        return {name: self.form[name] for name in _OPTIONS[self.kind] if self.form.get(name)}

    @property
    def packed(self) -> str:
        return urlsafe_b64encode(zlib.compress(self.content, 1)).decode()


async def _upload(request: Request, kind: Kind, body: RawBody) -> _Upload:
    """From the form with the file, or from a preview's, which carries it."""
    if not request.headers.get("content-type", "").startswith("multipart/"):
        return await run_in_threadpool(_unpacked, kind, body)
    async with request.form(max_files=1, max_fields=50) as sent:
        form = {name: printable(text) for name, text in sent.items() if isinstance(text, str)}
        if not isinstance(file := sent.get("file"), UploadFile):
            return _checked(kind, form, b"")
        form["filename"] = printable(file.filename or "")
        return _checked(kind, form, await file.read())


def _unpacked(kind: Kind, body: bytes) -> _Upload:
    form, unpacker = read_fields(body), zlib.decompressobj()
    try:
        content = unpacker.decompress(urlsafe_b64decode(form.get("content", "")), LARGEST_FILE + 1)
    except (ValueError, zlib.error):
        content = b""
    # One that was cut off would read as a shorter file.
    return _checked(kind, form, content if unpacker.eof or len(content) > LARGEST_FILE else b"")


def _checked(kind: Kind, form: Fields, content: bytes) -> _Upload:
    if len(content) > LARGEST_FILE:
        fault = f"The file is over {LARGEST_FILE >> 20} MB. Compress it with gzip, or use a shell."
    elif not content:
        fault = "No file arrived, or it is empty. Choose one."
    else:
        return _Upload(kind, form, content)
    return _Upload(kind, form, fault=DataError(fault))


_Sent = Annotated[_Upload, Depends(_upload)]


@router.get("")
def upload_page(request: Request, visit: Visiting, kind: Kind, portfolio: str = "") -> Response:
    return _page(request, visit, _Upload(kind, {"portfolio": portfolio}))


@router.post("/preview")
def preview(request: Request, visit: Visiting, upload: _Sent) -> Response:
    return _previewed(request, visit, upload)


@router.post("/confirm")
def confirm(request: Request, visit: Visiting, upload: _Sent) -> Response:
    form, name = upload.form, upload.options.get("portfolio", "")

    def work(keyed: Visit) -> Receipt:
        stored = _change(upload).confirm(visit.service, form.get("fingerprint", ""), keyed.service)
        if upload.kind == "trades":
            visit.deliver(name)
        else:
            visit.wake_daemon()
        return _receipt(upload, stored)

    try:
        return act_once(request, visit, form, work, portfolio_link(name) if name else DATA)
    except MovedError as moved:
        return _previewed(request, visit, upload, moved)
    except MinvarError as error:
        return _page(request, visit, upload, error=error)


def _previewed(
    request: Request, visit: Visit, upload: _Upload, moved: MovedError | None = None
) -> Response:
    try:
        shown = _change(upload).preview(visit.service)
    except MinvarError as error:
        return _page(request, visit, upload, error=error)
    return _page(request, visit, upload, shown, moved)


def _change(upload: _Upload) -> Change[Outcome]:
    if upload.fault:
        raise upload.fault
    given, content, path = upload.options, upload.content, Path(upload.name)
    if long := [name for name, text in given.items() if len(text) > _LONGEST_FIELD]:
        raise SettingsError(f"Keep the {long[0]} within {_LONGEST_FIELD} characters.")
    request = ascii([upload.kind, upload.name, given]).encode() + content
    reading = read_options({name: given.get(name) for name in _READING})
    if upload.kind == "prices":
        table = read_market_bytes(content, upload.name, reading)

        def store(service: Service, dry_run: bool) -> Outcome:
            calendar, again = given.get("calendar"), "again" in given
            return ingest(service, table, calendar=calendar, dry_run=dry_run, again=again)

        return Change(request, store)
    if not (name := given.get("portfolio", "")):
        raise SettingsError("Choose the portfolio whose statement this is.")
    if upload.kind == "positions":
        statement = read_statement(path, reading, given.get("account"), content=content)
        if (cash := number_in(given, "cash")) is not None:
            statement = replace(statement, cash=cash)
        day, apart = day_in(given, "date"), "keep_apart" in given

        def take_over(service: Service, dry_run: bool) -> Outcome:
            return import_positions(
                service, name, statement, day, keep_apart=apart, dry_run=dry_run
            )

        return Change(request, take_over, name)
    lines = read_fills(path, reading, given.get("account"), content=content)

    def record(service: Service, dry_run: bool) -> Outcome:
        skip, charges = "skip_unmatched" in given, "book_charges" in given
        return import_fills(
            service, name, lines, skip_unmatched=skip, book_charges=charges, dry_run=dry_run
        )

    return Change(request, record, name)


def _receipt(upload: _Upload, stored: Outcome) -> Receipt:
    match stored:
        case IngestReport(counts=counts):
            return Receipt(
                [f"Uploaded {stored.lines()[0]}"], "warn" if counts.quarantined else "good"
            )
        case Imported():
            cash = "unchanged" if stored.cash is None else f"{stored.cash:,.2f}"
            told = f"{counted(stored.positions, 'position')}, {stored.changed:,} changed"
            return Receipt([f"Imported {upload.name}: {told}. Cash is {cash}."])
    told = f"{counted(stored.fills, 'new fill')}, {stored.repeats:,} on record already"
    lines = [f"Imported {upload.name}: {told}.", *stored.warnings]
    return Receipt(lines, "warn" if stored.warnings else "good")


def _page(
    request: Request,
    visit: Visit,
    upload: _Upload,
    shown: Preview[Outcome] | None = None,
    error: MinvarError | None = None,
) -> Response:
    account = None
    with visit.service.database.read() as connection:
        names = portfolio_names(connection)
        if shown and upload.kind != "prices":
            portfolio = get_portfolio(connection, upload.options["portfolio"])
            account = load_account(connection, portfolio.id)
    return render(
        request,
        "upload.html",
        error=error,
        upload=upload,
        offered=_OPTIONS[upload.kind],
        preview=shown,
        account=account,
        portfolios=names,
        largest=LARGEST_FILE,
    )
