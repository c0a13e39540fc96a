"""What the names of columns and of files mean.

Names of columns are held as keys (see `cells.key`). Earlier spellings win over later ones.
"""

import re
from typing import Literal, NamedTuple

from minvar.marketdata.readers.cells import key, key_without_unit

Role = Literal["adjusted", "close", "returns", "dividends", "capital_gains", "splits", "unlabelled"]


def _words(text: str) -> tuple[str, ...]:
    return tuple(map(key, text.split()))


EX_DATES = _words("exdate exdividenddate")
DATES = EX_DATES + _words(
    "date dates tradedate tradingdate pricedate dlycaldt caldt datadate "
    "asof asofdate effectivedate timestamp datetime datum fecha data 日付 日期 day time dt period "
    "month exchangedate date1 traddt refdate observationdate opentime tarih tanggal дата 날짜 일자 "
    "日付け 交易日期 ngày dtyyyymmdd timeperiod processdate changedate"
)
SURE_SYMBOLS = _words("permno symbol ticker symbols tickers tickersymbol tckrsymb")
SYMBOLS = SURE_SYMBOLS + _words(
    "tic sym ric code asset stock security instrument isin cusip assetid securityid id name "
    "variable"
)
LIKELY_SYMBOLS = _words(
    "tscode stockcode stocksymbol securitycode securitiescode tradingcode secid wkn 股票代码 "
    "证券代码 代码 證券代號 銘柄コード コード 종목코드 тикер pair coin stockname company "
    "companyname"
)
"""These give way to a file's name, unless they tell the rows of one day apart."""

ROLES: dict[Role, tuple[str, ...]] = {
    "adjusted": _words(
        "adjustedclose adjclose closeadj closeadjusted adjustedcloseprice adjcloseprice "
        "adjustedprice adjprice adjusted totreturnindexgrossdvds totalreturnindex priceadjusted "
        "adjustedclosingprice adjustmentclose 調整後終値"
    ),
    "close": _words(
        "tradedclose unadjustedclose rawclose closeunadj close closelast closeprice closingprice "
        "pxlast lastprice dlyprc prc price prices last nav schlusskurs schluss kurs cloture "
        "dernier cierre ultimo fechamento chiusura zamkniecie 終値 收盘 收盘价 "
        "priceclose clspric trdprc1 closing settle zuletzt ostatnio laatste slotkoers senaste "
        "stängningskurs viimeisin kapanış şimdi terakhir цена закрытие 收盤 收盤價 收市 종가 "
        "lầncuối đóngcửa closep dayprice lasttradedprice"
    ),
    "returns": _words(
        "totalreturn return returns dailyreturn simplereturn dlyret ret returnpct returnpercent"
    ),
    "dividends": _words(
        "dividendamount dividend dividends cashdividend divcash divamt div exdividend"
    ),
    "capital_gains": _words("capitalgains capitalgain"),
    "splits": _words("splitcoefficient split splits stocksplits stocksplit splitratio splitfactor"),
    "unlabelled": _words("value values obsvalue"),
}
ROLE_OF = {name: role for role, names in ROLES.items() for name in names}
PRICES = frozenset(ROLES["adjusted"] + ROLES["close"])
TRADED = _words("tradedclose unadjustedclose rawclose closeunadj dlyprc prc")
OPENS = _words(
    "open pxopen openprice erster eröffn eröffnung ouv ouverture apertura abertura otwarcie açılış "
    "pembukaan откр открытие 开盘 开盘价 開盤 開盤價 始値 시가"
)
HIGHS = _words(
    "high pxhigh highprice hoch plushaut máximo máxima massimo najwyższy yüksek tertinggi макс "
    "最高 最高价 最高價 高値 고가"
)
LOWS = _words(
    "low pxlow lowprice tief plusbas mínimo mínima minimo najniższy düşük terendah мин "
    "最低 最低价 最低價 安値 저가"
)
VOLUMES = _words(
    "volume vol pxvolume adjvolume volumen wolumen wol volym volyymi stücke stuecke umsatz "
    "turnover hacim объём 成交量 成交额 成交額 交易量 出来高 거래량"
)
FIELDS = frozenset(
    (*ROLE_OF, *OPENS, *HIGHS, *LOWS, *VOLUMES, *_words("openint repaired adjopen adjhigh adjlow"))
)
"""What is said of one asset, as opposed to the name of one."""

QUALIFIERS = FIELDS.union(_words("bid ask mid adj raw unadj unadjusted net gross local"))
"""In brackets after a field, these say which price it is, and not whose."""

STYLES = _words("value dividend div")
"""Fields, and also the names of funds and factors."""

CURRENCIES = _words(
    "currency ccy currencycode quotecurrency pricecurrency tradingcurrency curr crncy curcdd "
    "währung devise moneda valuta"
)

ACTION_TYPES = _words(
    "action actiontype event eventtype corporateaction corporateactiontype type kind"
)
ACTION_VALUES = _words("value amount cashamount cash cashpershare ratio factor")
BESIDE_EX_DATE = {"amount": "dividend", "cashamount": "dividend", "ratio": "split"}
ACTION_WORDS: dict[str, Role] = {
    **dict.fromkeys((*ROLES["dividends"], "cash", "specialdividend", "cashdividends"), "dividends"),
    **dict.fromkeys((*ROLES["splits"], "reversesplit", "forwardsplit"), "splits"),
}
ASSET_TYPES = _words(
    "stock equity share commonstock cs eq adr etf fund mutualfund bond index crypto fx currency "
    "commodity future reit"
)

# In a wide table these are symbols only if they hold prices, as NOTE and YEAR may.
COUNTS = _words("index unnamed0 year month day weekday")
REMARKS = _words("time day weekday currency source note notes remark remarks comment comments")

INDICATOR_TICKERS = _words("sma ema wma rsi atr adx obv")
"""Indicators, and also the tickers of companies."""
FIELDS_OR_TICKERS = FIELDS.union(INDICATOR_TICKERS)
_INDICATOR = re.compile(
    r"(sma|ema|wma|ma|mavg|rsi|atr|adx|cci|roc|mom|std|vol|volatility)\d{1,3}d?|\d{1,3}(d|day)[se]?ma|"
    r"macd(signal|hist|histogram)?|vwap|mavg|movingaverage\d*|bollinger\w*|bb(upper|lower|middle)|"
    r"(upper|lower)band|marketcap|openinterest|logreturns?|(pct|percent)?change(pct)?|pctchg"
)


def is_ticker(name: str) -> bool:
    """Whether it is written as tickers are: short, and in capitals."""
    return bool(_TICKER.fullmatch(name))


def is_indicator(name: str) -> bool:
    """Whether this is surely a volume or an indicator. VOL and RSI may be tickers."""
    words = [key(word) for word in re.split(r"[\W_]+", name[:99])]
    volumes = (word for word in (key_without_unit(name), *words) if word in VOLUMES)
    return any(len(word) > 3 or not word.isascii() for word in volumes) or bool(
        _INDICATOR.fullmatch(key(name)) or _INDICATOR.fullmatch(key_without_unit(name))
    )


_TICKER = re.compile(r"\^?[A-Z0-9]{1,6}([.=-][A-Z0-9]{1,4}){0,2}")
_SUFFIXES = re.compile(r"(\.(csv|tsv|txt|xlsx|xlsm|parquet|pq|gz|zip))+$", re.I)
_DOCUMENT = re.compile(r"(read_?me|licen[cs]e|copying|changelog|citation|.*metadata)(\b|_)", re.I)
_NO_SYMBOL = re.compile(
    r"(DATA|PRICES?|CLOSES?|QUOTES?|TABLE|EXPORT|TODAY|DAILY|LATEST|FILE|INPUT|OUTPUT|UPLOAD|STDIN|"
    r"BOOK|SHEET|STOCKS?|SAMPLE|SPLITS?|YAHOO|STOOQ|NASDAQ|CRSP|DOWNLOAD|HISTORY|HISTORICAL|"
    r"DIVIDENDS|RETURNS|ACTIONS|DATASET|UNTITLED|PORTFOLIO)-?\d*|\d{4}-\d\d(-\d\d)?"
)
_PLAIN_NAME = re.compile(
    r"(?:daily_(?:adjusted_)?)?(.+?)(?:[._]us)?(?:_d)?"
    r"(?:[-_ ](?:prices|daily|history|dividends|splits|\d{4}-?\d\d-?\d\d))*(?: ?\(\d+\))?",
    re.I,
)
_VENDOR_NAMES = [
    re.compile(pattern, re.I)
    for pattern in (
        r"Quote-Equity-(.+?)-(?:EQ|BE|BZ|SM|ST|ALL)-\d.*",  # India's NSE
        r"wkn_(.+)_historic.*",  # Ariva
        r"Download Data - \w+_([^_ ]+).*",  # MarketWatch
        r"(.+?)[-_, ]+1(?:d|[-_ ]?day)(?:[-_ ].*)?",  # Binance, and others who add the interval
        r".*\(((?-i:[A-Z][A-Z0-9.-]{0,11}))\).*",  # Apple (AAPL)
    )
]
# AAPL_with_indicators, cleaned_AAPL
_TICKER_AMONG_WORDS = re.compile(r"(?:[a-z]+[_ ])*([A-Z]{2,6}(?:[.-][A-Z]{1,4})?)(?:[_ ][a-z]+)*")
_DATE = r"\d{4}[-_.]\d\d[-_.]\d\d|\d\d[-_.]\d\d[-_.]\d{4}|(?:19|20)\d\d[01]\d[0-3]\d"
_PERIOD = re.compile(
    rf"(?<!\d)(?:{_DATE})(?:[-_ ]+to(?=[-_ ]\d)|_\d{{4,6}}\b)?(?!\d)|\d{{9,}}", re.I
)
_YEARS = re.compile(r"(?<=\w)(?:[-_](?:19|20)\d\d(?:-[01]\d)?)+$")
_HISTORY = re.compile(
    r"(?<![^\W_])(?:(?:stock|share|etf)?[-_ ]?(?:price|market)?[-_ ]?histor(?:y|ical|ic)|"
    r"(?:datos|dados) hist[oó]ricos(?: de)?|historische (?:daten|data|gegevens)|"
    r"donn[ée]es historiques|dati storici|dane historyczne(?: dla)?|geçmiş verileri|data historis|"
    r"прошлые данные|과거 데이터)(?:[-_ ]?(?:data|prices?|quotes))?(?![^\W_])|"
    r"历史数据|歷史數據|の?過去データ",
    re.I,
)
_FILLER = re.compile(
    r"(?<![^\W_])(?:data|stocks?|prices?|quotes?|daily|(?:un)?adjusted|table|ohlcv?|dividends|splits|"
    r"export|download|yahoo|macrotrends|eod|[qh]fq|\d\d?(?:y|yr|years?))(?![^\W_])",
    re.I,
)


def has_table_suffix(name: str) -> bool:
    """Whether a file's name ends as that of a table does."""
    return bool(_SUFFIXES.search(name))


def is_document(name: str) -> bool:
    """Whether a file is called README, LICENSE, metadata or the like."""
    return bool(_DOCUMENT.match(name))


class NamedSymbol(NamedTuple):
    """A symbol found in a file's name."""

    symbol: str
    is_plain: bool
    """The name is a ticker, or follows a vendor's pattern. Anything else deserves a note."""


def symbol_in_name(source: str, *, in_folder: bool) -> NamedSymbol | None:
    """What is left of a file's name without what vendors, browsers and people add to a symbol.

    In a folder each file is known to be one stock, so any words will do, or a subfolder's name.
    """
    if "://" in source:
        return None
    *folders, name = source.split("/")
    stem = _SUFFIXES.sub("", name[-255:])
    plain = _PLAIN_NAME.fullmatch(stem)
    if plain and is_ticker(symbol := plain[1].upper()) and not _NO_SYMBOL.fullmatch(symbol):
        return NamedSymbol(symbol, True)
    stem = re.sub(r" ?\(\d+\)$", "", stem)
    for pattern in _VENDOR_NAMES:
        if (found := pattern.fullmatch(stem)) and not _NO_SYMBOL.fullmatch(found[1].upper()):
            return NamedSymbol(found[1].upper(), is_ticker(found[1].upper()))
    rest = re.sub(r"([._]us)?(_d)?$", "", stem, flags=re.I)
    rest = _FILLER.sub(" ", _HISTORY.sub(" ", _PERIOD.sub(" ", rest)))
    rest = _YEARS.sub("", re.sub(r"[-_,.]* [-_,. ]*", " ", f" {rest} ").strip())
    is_word = not re.search("[ _]", rest) or rest.isupper()
    if any(map(str.isalnum, rest)) and not _NO_SYMBOL.fullmatch(rest.upper()):
        if in_folder or is_word or _HISTORY.search(stem):
            return NamedSymbol(rest.upper(), False)
        if ticker := _TICKER_AMONG_WORDS.fullmatch(rest):
            return None if _NO_SYMBOL.fullmatch(ticker[1]) else NamedSymbol(ticker[1], False)
    elif in_folder and stem.upper() in ("NASDAQ", "YAHOO"):
        return NamedSymbol(stem.upper(), False)  # Among stocks, the index and the company.
    elif in_folder and len(folders) > 1 and not _NO_SYMBOL.fullmatch(folders[-1].upper()):
        return NamedSymbol(folders[-1].upper(), False)
    return None


def are_stock_sheets(source: str, titles: list[str]) -> bool:
    """Whether a workbook's sheets are named after stocks, and not after years or fields."""
    # Two sheets of AAPL.xlsx are more likely two views of that stock.
    fewest = 3 if is_ticker(_SUFFIXES.sub("", source.rpartition("/")[2])) else 2
    return len(titles) >= fewest and all(
        is_ticker(title)
        and not _NO_SYMBOL.fullmatch(title)
        and not re.fullmatch(r"(FY)?(19|20)\d\d|Q?\d|WEEKLY|RAW|ADJ", title)
        for title in titles
    )
