"""Rulings on the market data. All but the acceptance of one doubt are previewed first."""

from collections import Counter
from typing import cast, get_args

from fastapi import APIRouter, Request, Response

from minvar.errors import MinvarError, SettingsError
from minvar.web.backend import Visit, Visiting
from minvar.web.links import DATA, with_query
from minvar.web.pages.data import FILTERS, instrument_page
from minvar.web.pages.forms import Fields, Form, Reason, Receipt, act_once, day_in, number_in
from minvar.web.rendering import render
from minvar.workflows.doubts import list_doubts
from minvar.workflows.ingest import IngestReport
from minvar.workflows.previews import Change, MovedError, unless_moved
from minvar.workflows.rulings import Ruling, RulingKind, rule
from minvar.workflows.service import Service

router = APIRouter(prefix=DATA)

_OF_CONFIRMING = ("key", "fingerprint", "basis", "reason")


@router.post("/preview")
def preview(request: Request, visit: Visiting, form: Form) -> Response:
    return _previewed(request, visit, form)


@router.post("/confirm")
def confirm(request: Request, visit: Visiting, form: Form, reason: Reason) -> Response:
    def work(keyed: Visit) -> Receipt:
        ruling = _ruling(form)
        if ruling.kind == "accept" and "basis" in form:
            # The page showed the doubt itself, which is all that a preview would.
            reports = rule(unless_moved(keyed.service, form["basis"]), ruling, reason)
        else:
            change = _change(ruling, reason)
            reports = change.confirm(visit.service, form.get("fingerprint", ""), keyed.service)
        visit.wake_daemon()
        return Receipt([line.strip() for report in reports for line in report.lines()])

    try:
        return act_once(request, visit, form, work, _way_back(form))
    except MovedError as moved:
        return _previewed(request, visit, form, moved)
    except MinvarError as error:
        return _refused(request, visit, form, error)


def _previewed(
    request: Request, visit: Visit, form: Fields, moved: MovedError | None = None
) -> Response:
    try:
        ruling = _ruling(form)
        shown = _change(ruling).preview(visit.service)
    except MinvarError as error:
        return _refused(request, visit, form, error)
    return render(
        request,
        "ruling.html",
        error=moved,
        ruling=ruling,
        preview=shown,
        accepted=_accepted_by(visit.service, ruling),
        carried={name: text for name, text in form.items() if name not in _OF_CONFIRMING},
        reason=form.get("reason", ""),
        back=_way_back(form),
    )


def _accepted_by(service: Service, ruling: Ruling) -> Counter[str]:
    """How many doubts of each cause. A button on one case can reach well beyond it."""
    if ruling.kind != "accept":
        return Counter()
    with service.database.read() as connection:
        doubts = list_doubts(service, connection, symbol=ruling.symbol, portfolios=())
    return Counter(doubt.cause for doubt in doubts if ruling.day in (None, doubt.day))


def _refused(request: Request, visit: Visit, form: Fields, error: MinvarError) -> Response:
    if symbol := form.get("symbol"):
        return instrument_page(request, visit, symbol, form, error)
    raise error


def _change(ruling: Ruling, reason: str = "") -> Change[list[IngestReport]]:
    return Change(ascii(ruling).encode(), lambda service, dry: rule(service, ruling, reason, dry))


def _ruling(form: Fields) -> Ruling:
    if (kind := form.get("ruling")) not in get_args(RulingKind):
        raise SettingsError("Choose a kind of ruling.")
    batch = number_in(form, "batch")
    return Ruling(
        cast(RulingKind, kind),
        symbol=form.get("symbol") or None,
        day=day_in(form, "day"),
        other=form.get("other") or None,
        price=number_in(form, "price"),
        simple_return=number_in(form, "return", percent=True),
        ratio=form.get("ratio") or None,
        dividend=number_in(form, "dividend"),
        cash=number_in(form, "cash"),
        batch=None if batch is None else int(batch),
    )


def _way_back(form: Fields) -> str:
    return with_query(DATA, **{name: form.get(name) for name in FILTERS})
