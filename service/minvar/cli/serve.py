"""`minvar serve`."""

from pathlib import Path
from typing import Annotated

import typer

from minvar.cli.wiring import open_service

app = typer.Typer()


@app.command()
def serve(
    context: typer.Context,
    host: Annotated[
        str | None, typer.Option(help="The address to listen on. [default: 127.0.0.1]")
    ] = None,
    port: Annotated[int | None, typer.Option(help="0 takes any free one. [default: 8000]")] = None,
    inbox: Annotated[
        Path | None, typer.Option(help="The folder to watch for market data. [default: inbox]")
    ] = None,
    outbox: Annotated[
        Path | None, typer.Option(help="Where the file broker writes orders. [default: outbox]")
    ] = None,
    no_web: Annotated[
        bool, typer.Option("--no-web", help="Open no port: no API, dashboard or metrics.")
    ] = False,
) -> None:
    """Run the daemon, with the API and the dashboard, until Ctrl-C or SIGTERM."""
    from minvar.daemon import process

    service = open_service(context, host=host, port=port, inbox=inbox, outbox=outbox)
    process.serve(service, web=not no_web)
