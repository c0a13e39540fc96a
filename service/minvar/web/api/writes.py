"""What all writes share: the header Idempotency-Key, and the answer to a repeat."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import Depends, Header, HTTPException, Request, Response
from pydantic import BaseModel

from minvar.errors import SettingsError
from minvar.formats import name_some
from minvar.web.backend import RawBody, Visit, Visiting
from minvar.web.schemas import Fault
from minvar.workflows.once import LONGEST_KEY
from minvar.workflows.service import Service

_JSON = "application/json"
_UNANSWERED = Fault(
    detail="A request with this key has been taken, and its change is on record. Its answer is "
    "not: it is still at work, or was cut short. Read the present state. Do not send a new key."
)
_KEY = Header(
    alias="Idempotency-Key",
    description=f"Up to {LONGEST_KEY} ASCII characters, such as a UUID. A repeat with the same key "
    "changes nothing, and gets the first answer.",
)


@dataclass(frozen=True)
class Write:
    """A request that changes something."""

    visit: Visit
    key: str | None
    request: Request
    body: bytes

    def require_key(self, danger: str, instead: str = "") -> None:
        """For a request that its content does not make safe to repeat."""
        if self.key is None:
            raise HTTPException(
                400,
                f"A repeat of this request could {danger}. Send the header Idempotency-Key, with "
                f"a new value such as a UUID, and the same one with each retry.{instead}",
            )

    def once(
        self, work: Callable[[Service], BaseModel], *, dry_run: bool = False, status: int = 200
    ) -> Response:
        """Answer with what `work` returns, or returned. It must write through its argument."""
        if self.key is None or dry_run:
            return Response(work(self.visit.service).model_dump_json(), status, media_type=_JSON)
        done = self.visit.once(
            self.key, self._identity(), lambda keyed: work(keyed.service).model_dump_json()
        )
        headers = {"Idempotent-Replayed": "true"} if done.repeat else None
        if done.answer is None:
            return Response(_UNANSWERED.model_dump_json(), 202, headers, _JSON)
        return Response(done.answer, status, headers, _JSON)

    def _identity(self) -> bytes:
        """With the caller, so that two who choose the same key never get each other's answer."""
        request, body = self.request, self.body
        # A client that encodes its JSON anew for a retry may order the keys differently.
        with suppress(ValueError, RecursionError):
            body = json.dumps(json.loads(body), sort_keys=True).encode()
        query = sorted(request.query_params.items())
        head = [self.visit.service.actor, request.method, request.scope["path"], query]
        return json.dumps(head).encode() + body


def keyed(reply: type[BaseModel], *checks: Any) -> dict[str, Any]:
    """The arguments of the decorator of a route that answers through `Write.once`."""
    taken = {"model": Fault, "description": "A repeat, whose first answer is not on record."}
    return {"response_model": reply, "responses": {202: taken}, "dependencies": checks}


async def _refuse_dry_run(request: Request) -> None:
    if "dry_run" in request.query_params:
        raise SettingsError("This route has no dry run. Nothing was changed.")


async def _refuse_query(request: Request) -> None:
    await _refuse_dry_run(request)
    if names := request.query_params.keys():
        raise SettingsError(f"This route takes no query. Give {name_some(names)} in the body.")


async def _write(
    visit: Visiting, request: Request, body: RawBody, key: Annotated[str | None, _KEY] = None
) -> Write:
    return Write(visit, key, request, body)


Writing = Annotated[Write, Depends(_write)]
NO_QUERY = Depends(_refuse_query)
"""FastAPI ignores an unknown query, and would carry out what was meant as a dry run."""
NO_DRY_RUN = Depends(_refuse_dry_run)
"""The same for routes of the first release, whose callers may send any other query."""
