"""The one reader of users' files.

Bytes become rows of text (`sheets`). Among them stands a header (`headers`), whose `names` tell
which column holds what (`layouts`); where they do not, the first values do (`inference`). The rows
become matrices (`values`), and `market` says what these are. Weights and members are read as
`records`, and so are `instruments` and the `reorganisations` in an actions file. A broker's
statement is cut into `sections` of records, by `statement_names`, for `positions` and `trades`.
What a single cell says is in `cells`, `dates` and `currencies`.

May import `marketdata.table` and the layers below, but no trading days and nothing that is stored.
"""

from minvar.marketdata.readers.market import read_market, read_market_bytes
from minvar.marketdata.readers.records import read_members, read_weights
from minvar.marketdata.table import read_options

__all__ = [
    "read_market",
    "read_market_bytes",
    "read_members",
    "read_options",
    "read_weights",
]
