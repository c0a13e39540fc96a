"""What column names mean, as keys (see `cells.key`). Earlier spellings win over later ones."""

from typing import Literal

Role = Literal["adjusted", "close", "returns", "dividends", "capital_gains", "splits", "unlabelled"]


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


EX_DATES = _words("exdate exdividenddate")
DATES = EX_DATES + _words(
    "date dates tradedate tradingdate pricedate dlycaldt caldt datadate "
    "asof asofdate effectivedate timestamp datetime datum fecha data 日付 日期 day time dt period "
    "month"
)
SURE_SYMBOLS = _words("permno symbol ticker symbols tickers tickersymbol")
SYMBOLS = SURE_SYMBOLS + _words(
    "tic sym ric code asset stock security instrument isin cusip assetid securityid id name "
    "variable"
)
ROLES: dict[Role, tuple[str, ...]] = {
    "adjusted": _words(
        "adjustedclose adjclose closeadj closeadjusted adjustedcloseprice adjcloseprice "
        "adjustedprice adjprice adjusted totreturnindexgrossdvds totalreturnindex"
    ),
    "close": _words(
        "tradedclose unadjustedclose rawclose closeunadj close closelast closeprice closingprice "
        "pxlast lastprice dlyprc prc price prices last nav schlusskurs schluss kurs cloture "
        "dernier cierre ultimo fechamento chiusura zamkniecie 終値 收盘 收盘价"
    ),
    "returns": _words(
        "totalreturn return returns dailyreturn simplereturn dlyret ret returnpct returnpercent"
    ),
    "dividends": _words("dividendamount dividend dividends cashdividend divcash divamt div"),
    "capital_gains": _words("capitalgains capitalgain"),
    "splits": _words("splitcoefficient split splits stocksplits stocksplit splitratio splitfactor"),
    "unlabelled": _words("value values"),
}
ROLE_OF = {name: role for role, names in ROLES.items() for name in names}
TRADED = _words("tradedclose unadjustedclose rawclose closeunadj dlyprc prc")
UNUSED_FIELDS = _words("open high low volume vol openint repaired pxopen pxhigh pxlow pxvolume")
FIELDS = frozenset(ROLE_OF) | frozenset(UNUSED_FIELDS)

ACTION_TYPES = _words("action actiontype event eventtype type kind")
ACTION_VALUES = _words("value amount cashamount ratio factor")
BESIDE_EX_DATE = {"amount": "dividend", "cashamount": "dividend", "ratio": "split"}
ACTION_WORDS: dict[str, Role] = {
    **dict.fromkeys((*ROLES["dividends"], "cash", "specialdividend"), "dividends"),
    **dict.fromkeys((*ROLES["splits"], "reversesplit", "forwardsplit"), "splits"),
}

# In a wide table these are symbols only if they hold prices, as NOTE and YEAR may.
COUNTS = _words("index unnamed0 year month day weekday volume")
REMARKS = _words("time day weekday currency source note notes remark remarks comment comments")
