"""A file at an HTTP(S) address, or one for each symbol."""

from dataclasses import replace
from datetime import date
from urllib.parse import quote

from minvar.marketdata.readers import read_market_bytes, read_options
from minvar.marketdata.readers.market import merge_tables
from minvar.marketdata.sources.job import Job
from minvar.marketdata.sources.transport import connect, origin, web_address
from minvar.marketdata.table import MarketTable

OPTIONS = ()


def fetch(job: Job) -> MarketTable:
    options = read_options(job.settings.read)
    template = job.url.replace("{since}", str(job.since or date(1970, 1, 1)))
    template = template.replace("{today}", str(job.now.date()))
    source = f"{job.label} ({origin(web_address(job, template))})"
    headers = {name: value.get_secret_value() for name, value in job.settings.headers.items()}
    with connect(job, headers) as transport:
        if "{symbol}" not in template:
            return read_market_bytes(transport.get(web_address(job, template)), source, options)
        tables = []
        for symbol in job.symbols:
            url = web_address(job, template.replace("{symbol}", quote(symbol, safe="")))
            named = replace(options, symbol=symbol)
            tables.append(read_market_bytes(transport.get(url), f"{source} for {symbol}", named))
    return merge_tables(source, tables)
