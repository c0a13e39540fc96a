"""What brokers call the sections, columns and rows of their statements.

Case, accents and punctuation are free. Of two spellings in one header, the earlier is taken.
"""

import re
from collections.abc import Mapping

from minvar.marketdata.readers.cells import key


def _split(names: Mapping[str, str]) -> dict[str, list[str]]:
    return {name: spellings.split(", ") for name, spellings in names.items()}


# After the English names come DEGIRO's Dutch, German, French, Spanish, Italian, Portuguese, Polish
# and Czech, some of them cut short as it writes them.
COLUMNS = _split(
    {
        "account": "account number, account id, client account id, account name/number, account",
        "symbol": "symbol, ticker, instrument, symbol/cusip, slice, symbol/isin, symbool/isin, "
        "ticker/isin, symbole/isin, símbolo/isin, codice/isin",
        "isin": "isin, code isin, security id",
        "description": "description, security description, investment name, omschrijving, "
        "beschreibung, descripción, descrizione, descrição, opis, popis, name",
        "product": "product, produkt, produit, producto, prodotto, produto",
        "asset class": "security type, sec type, asset type, asset category, asset class, kind",
        "quantity": "shares, quantity, qty, position, units, no. of shares, owned quantity, "
        "aantal, anzahl, quantité, número, cantidad, quantità, quantidade, quant., liczba, počet",
        "price": "price, fill price, trade price, t. price, share price, price / share, "
        "last price, last, close, mark price, current price, close price, closing, closing price, "
        "koers, slotkoers, kurs, schlusskurs, cours, clôture, precio, precio de, quotazione, "
        "ultimo, preços, preço, preço de fecho, cena",
        "price change": "last price change",
        "multiplier": "multiplier, contract size, mult",
        "value": "market value, mkt val, mkt value, current value, position value, ending value, "
        "total value, local value, lokale waarde, wert in lokalwährung, lokaler wert, "
        "valeur locale, devise, valor local, valore locale, wartość lokalna, lokalna wartość, "
        "value, wert, valore",
        "currency": "currency primary, currency, ccy",
        "side": "side, buy/sell, action, transaction type",
        "type": "type, account type",
        "lot": "open date, open date time, date acquired, acquired, basket name, lot id",
        "level": "level of detail, data discriminator",
        "codes": "notes/codes, code, notes",
        "day": "trade date, date, run date, date/time, datum, fecha, data, time, settle date",
        "time": "time, tijd, uhrzeit, heure, hora, ora, czas, čas",
        "report date": "report date, to date",
        "net amount": "net cash, net amount, amount, total, gross total, totaal, gesamt, "
        "montant négocié, totale, razem, celkem",
        "after tax": "net total",
        "cash change": "change, mutatie, änderung, mouvements, variación, variazioni, mudança, "
        "zmiana, pohyb",
        "ending cash": "ending cash",
        "cash item": "currency summary",
        "order": "client_order_id, clordid, order ref, order_id",
        "order reference": "order reference, basket tag",
        "broker order": "order id, ib order id, id ordre, id orden, id ordine, id da ordem, "
        "identyfikator zlecenia, id objednávky",
        "execution": "execution_id, exec_id, fill_id, trade_id, ib exec id, id",
        "second id": "ib exec id, trade id",
        "replaces": "replaces",
        "status": "status",
        "reason": "reason",
    }
)

DEGIRO_PORTFOLIO = ("product", "symbol", "quantity", "price", "value")
"""Its first columns, which stand in this order in every language."""

COST = re.compile(
    r"\b(fees?|comm|tax|taxes|duty|levy|costs|charges|frais|costes|costi|custos?)\b|"
    r"kosten|gebühr|comisi|commission|opłat|poplat|auto ?fx|transaction and/or",
    re.I,
)
"""Any column with such a word is a cost of its row, so that a new levy is never left out."""
NO_COST = re.compile(
    r"^(third party|broker|other comm)|%|"
    r"\b(rate|type|lots?|id|year|basis|code|date|percent|before|after|net|incl\w*|excl\w*)\b|"
    r"^currency ?\(|currency$",
    re.I,
)
"""What only describes a cost, and the parts that Interactive Brokers lists beside their sum."""
SIGNED_COSTS = ("ibcommission", "commfee")
"""Below zero they are a cost, and above it a rebate."""

SECTIONS = {
    key(spelling): role
    for role, spellings in _split(
        {
            "positions": "open positions, post",
            "balances": "cash report, crtt",
            "trades": "trades, trnt, trade confirms, conf, transaction history",
            "payments": "cash transactions, ctrn, fees, interest, withholding tax, dividends, "
            "deposits & withdrawals, broker interest paid, broker interest received, other fees, "
            "advisor fees, commission adjustments, payment in lieu of dividends, sales tax",
            "levies": "transaction fees",
            "transfers": "transfers, trfr",
            "instruments": "financial instrument information",
        }
    ).items()
    for spelling in spellings
}
"""What each of Interactive Brokers' named sections holds."""

MONTH_FIRST = {"feescomm", "rundate", "investmentname", "principalamount"}
"""Columns that only American brokers have."""

NOT_SHARES = re.compile(
    r"(equityandindex)?options?(onfutures)?|f?opt?|futures?|fut|(corporate|municipal)?bonds?|"
    r"fixedincome|(treasury)?bills?|warrants?|war|cfds?|forex"
)
"""Keys of asset classes."""
HEADINGS = re.compile(rf"stocks|mutualfunds|coreaccount|other|etps|{NOT_SHARES.pattern}")
"""Keys of the lines that divide Fidelity's monthly statement."""
CASH = re.compile(
    r"\$?cash\$?( ?[&(].*| and .*| balance)?|.*\*\*|pending activity",
    re.I,
)
"""What stands in place of a symbol in a row of cash."""
MONEY_FUND = re.compile(r"money market|money fund|settlement fund|\bsweep\b|fdic.insured", re.I)
TOTAL = re.compile(r"(sub)?total( .*)?|(account|positions|transactions) total", re.I)

BUY = "buy|bought|bot|koop|kauf|achat|compra|acquisto|kupno|nákup"
SELL = "sell|sold|sld|sshort|short sale|verkoop|verkauf|vente|venta|vendita|venda|sprzedaż|prodej"
ACTIVITY = re.compile(
    "|".join(
        rf"(?P<{kind}>\b(?:{words})\b)"
        for kind, words in {
            "buy": f"(you )?({BUY})",
            "sell": f"(you )?({SELL})",
            "internal": "sweep|fx (credit|debit|withdrawal)|valuta (credit|debit)ering|"
            r"währungswechsel|(\w+ )?\w+ de divisa|overboeking|reservation|"
            "currency conversion|forex|money market fund|opération de change",
            "tax": r"(\w+ )?(tax|withholding)|\w*(belasting|steuer)|impôts?|retención|ritenuta|"
            "imposto|podatek|stamp duty",
            "fee": r"(\w+ )?(fees?|commissions?)|\w*(kosten|gebühr(en)?)|frais|costes|costi|"
            r"custos?|comis+(ión|ões)|opłata|degiro transaction|handelsmodalitäten",
            "interest": r"interest|int|rente|zinsen|intérêts|interés|interessi|juros",
            "dividend": r"div|dividend\w*|dywidenda|cap gain|capital gain|distribution",
            "action": "split|merger|spin-?off|name change|cusip change|corp action",
            "transfer": r"deposits?|withdrawals?|transfer(red)?|wire|journal|moneylink|"
            r"funds received|contribution|(terug)?storting|(ein|aus)zahlung|ingreso|versement",
        }.items()
    ),
    re.I,
)
"""The first of these words in a row's label says what it is: a security's name may follow."""
CANCELS = re.compile(r"\(ca\.\)|\bcancel(l?ed trade)?\b", re.I)
