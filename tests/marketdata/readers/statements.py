"""Invented accounts in brokers' layouts.

Each of POSITIONS holds 100 AAA at 50 and 500 in cash. Each of HISTORIES buys 100 AAA at 50 on
2024-03-04 for 1.50 in costs, and sells 20 BBB at 80 on 2024-03-05 for 1.00.
"""

AAA, BBB = "XX0000000001", "XX0000000002"

_SCHWAB = """\
"Symbol","Description","Qty (Quantity)","Price","Price Chng $ (Price Change $)",\
"Mkt Val (Market Value)","Cost Basis","Asset Type",
"AAA","ALPHA FUND","100","50.00","-0.1","$5,000.00","$4,000.00","ETFs & Closed End Funds",
"Cash & Cash Investments","--","--","--","--","$500.00","--","Cash and Money Market",
"Futures Cash","--","--","--","--","$0.00","--","--",
"Positions Total","","--","--","--","$5,500.00","$4,000.00","--",
"""
SCHWAB_ACCOUNTS = f"""\
"Positions for All-Accounts as of 06:00 PM ET, 03/05/2024"

Individual ...111
{_SCHWAB}
"Roth IRA ...222"
{_SCHWAB.replace('"100"', '"7"').replace("$5,000", "$350").replace("$500.", "$9.")}"""

_VANGUARD = """\
Account Number,Investment Name,Symbol,Shares,Share Price,Total Value,
1234,ALPHA FUND,AAA,100,50,5000,
1234,VANGUARD FEDERAL MONEY MARKET INVESTOR CL,VMFXX,500,1,500,



Account Number,Trade Date,Settlement Date,Transaction Type,Transaction Description,\
Investment Name,Symbol,Shares,Share Price,Principal Amount,Commissions and Fees,Net Amount,\
Accrued Interest,Account Type,
1234,03/04/2024,03/06/2024,Buy,Buy,ALPHA FUND,AAA,100.00000,50.0,-5000.00,1.5,-5001.50,0.0,CASH,
1234,03/05/2024,03/07/2024,Sell,Sell,BETA FUND,BBB,-20.00000,80.0,1599.00,1.0,1599.00,0.0,CASH,
1234,03/07/2024,03/07/2024,Sweep in,Sweep Into Settlement Fund,\
VANGUARD FEDERAL MONEY MARKET INVESTOR CL,VMFXX,0.00000,1.0,-1599.00,0.0,-1599.00,0.0,CASH,
"""

_ACTIVITY = f"""\
Statement,Header,Field Name,Field Value
Statement,Data,Title,Activity Statement
Statement,Data,Period,"March 1, 2024 - March 5, 2024"
Account Information,Header,Field Name,Field Value
Account Information,Data,Account,U1
Account Information,Data,Base Currency,USD
Cash Report,Header,Currency Summary,Currency,Total,Securities,Futures,
Cash Report,Data,Starting Cash,Base Currency Summary,9000,9000,0,
Cash Report,Data,Ending Cash,Base Currency Summary,500,500,0,
Cash Report,Data,Ending Settled Cash,Base Currency Summary,3902.5,3902.5,0,
Open Positions,Header,DataDiscriminator,Asset Category,Currency,Symbol,Open,Quantity,Mult,\
Cost Price,Cost Basis,Close Price,Value,Unrealized P/L,Code
Open Positions,Data,Summary,Stocks,USD,AAA,-,100,1,40,4000,50,5000,1000,
Open Positions,Data,Lot,Stocks,USD,AAA,"2024-03-04, 09:30:00",100,,40,4000,50,5000,1000,ST
Open Positions,Total,,Stocks,USD,,,,,,4000,,5000,1000,
Trades,Header,DataDiscriminator,Asset Category,Currency,Symbol,Date/Time,Quantity,T. Price,\
C. Price,Proceeds,Comm/Fee,Basis,Realized P/L,MTM P/L,Code
Trades,Data,Order,Stocks,USD,AAA,"2024-03-04, 09:30:00",100,50,51,-5000,-1.5,5001.5,0,100,O
Trades,SubTotal,,Stocks,USD,AAA,,100,,,-5000,-1.5,5001.5,0,100,
Trades,Data,Order,Stocks,USD,BBB,"2024-03-05, 09:30:00",-20,80,81,1600,-1,-1500,99,-20,C
Trades,Data,Trade,Stocks,USD,BBB,"2024-03-05, 09:30:00",-20,80,81,1600,-1,-1500,99,-20,C
Trades,Data,ClosedLot,Stocks,USD,BBB,2023-01-05,20,75,,,,1500,99,,LT
Trades,Header,DataDiscriminator,Asset Category,Currency,Symbol,Date/Time,Quantity,T. Price,,\
Proceeds,Comm in USD,,,MTM in USD,Code
Trades,Data,Order,Forex,USD,EUR.USD,"2024-03-01, 10:00:00","-1,000",1.08,,1080,-2,,,0,
Transaction Fees,Header,Asset Category,Currency,Date/Time,Symbol,Description,Quantity,\
Trade Price,Amount,Code
Transaction Fees,Data,Stocks,USD,"2024-03-04, 09:30:00",AAA,Stamp Tax,100,50,-0.5,
Transaction Fees,Data,Total,,,,,,,-0.5,
Change in Dividend Accruals,Header,Asset Category,Currency,Symbol,Date,Quantity,Tax,Fee
Change in Dividend Accruals,Data,Stocks,USD,AAA,2024-03-05,100,1,0
Financial Instrument Information,Header,Asset Category,Symbol,Description,Conid,Security ID
Financial Instrument Information,Data,Stocks,AAA,ALPHA FUND,1,{AAA}
"""

_FLEX = """\
"ClientAccountID","CurrencyPrimary","EndingCash","LevelOfDetail"
"U1","BASE_SUMMARY","500","BaseCurrency"
"U1","USD","500","Currency"
"ClientAccountID","CurrencyPrimary","AssetClass","Symbol","Multiplier","ReportDate","Quantity",\
"MarkPrice","PositionValue","Side","LevelOfDetail"
"U1","USD","STK","AAA","1","20240304","70","49","3430","Long","SUMMARY"
"U1","USD","STK","AAA","1","20240305","100","50","5000","Long","SUMMARY"
"U1","USD","STK","AAA","1","20240305","100","50","5000","Long","LOT"
"ClientAccountID","CurrencyPrimary","AssetClass","Symbol","TradeID","DateTime","Quantity",\
"TradePrice","Taxes","IBCommission","IBCommissionCurrency","NetCash","ClosePrice","Buy/Sell",\
"IBOrderID","LevelOfDetail"
"U1","USD","STK","AAA","","20240304;093000","100","50","-0.5","-1","USD","-5001.5","51","BUY","7",\
"ORDER"
"U1","USD","STK","AAA","1","20240304;093000","100","50","-0.5","-1","USD","-5001.5","51","BUY","7",\
"EXECUTION"
"U1","USD","STK","BBB","2","20240305;093000","-20","80","0","-1","USD","1599","81","SELL","8",\
"EXECUTION"
"""


def _with_section_codes(text):
    codes, lines = iter(["CRTT", "POST", "TRNT"]), ['"BOF","U1","all","3"', '"BOA","U1"']
    for line in text.splitlines():
        if is_header := line.startswith('"Client'):
            lines.append(f'"BOS","{(code := next(codes))}","A section"')
        lines.append(f'"{"HEADER" if is_header else "DATA"}","{code}",{line}')
    return "\n".join([*lines, '"EOS","TRNT","3"', '"EOA","U1"', '"EOF","U1"', ""])


_XML = """\
<?xml version="1.0" encoding="UTF-8"?>
<FlexQueryResponse queryName="all" type="AF"><FlexStatements count="1">
<FlexStatement accountId="U1" fromDate="20240301" toDate="20240305">
<CashReport><CashReportCurrency currency="USD" endingCash="500" /></CashReport>
<OpenPositions>
<OpenPosition currency="USD" assetCategory="STK" symbol="AAA" position="100" markPrice="50"
 positionValue="5000" side="Long" levelOfDetail="SUMMARY" />
</OpenPositions>
<Trades>
<SymbolSummary currency="USD" assetCategory="STK" symbol="AAA" quantity="100" tradePrice="50" />
<Trade currency="USD" assetCategory="STK" symbol="AAA" tradeID="1" tradeDate="2024-03-04"
 transactionType="ExchTrade" quantity="100" tradePrice="50" taxes="-0.5" ibCommission="-1"
 buySell="BUY" levelOfDetail="EXECUTION" />
</Trades>
<TradeConfirms>
<TradeConfirm currency="USD" symbol="AAA" tradeID="1" tradeDate="20240304" quantity="100"
 price="50" amount="5000" commission="-1.5" brokerExecutionCommission="-1" buySell="BUY" />
<TradeConfirm currency="USD" symbol="BBB" tradeID="2" tradeDate="20240305" quantity="-20"
 price="80" amount="-1600" commission="-1" brokerExecutionCommission="-1" buySell="SELL" />
</TradeConfirms>
</FlexStatement></FlexStatements></FlexQueryResponse>
"""

_DEGIRO_HOLDINGS = f"""
CASH & CASH FUND & FTX CASH (USD),,,,USD,"500,00","460,00"
ALPHA FUND,{AAA},100,"50,00",USD,"5000,00","4600,00"
"""
_DEGIRO_TRADES = f"""
04-03-2024,15:30,ALPHA FUND,{AAA},NDQ,XNAS,100,"50,0000",USD,"-5000,00",USD,"-4000,00","1,2500",\
"-0,20","-1,00","-4001,20",,0a1b-1
05-03-2024,15:30,TOTAL,{BBB},NDQ,XNAS,-20,"80,0000",USD,"1600,00",USD,"1280,00","1,2500",\
"0,00","-0,80","1279,20",,0a1b-
,,,,,,,,,,,,,,,,2
"""
_BOTH = {
    "vanguard": _VANGUARD,
    "ibkr activity": _ACTIVITY,
    "ibkr flex": _FLEX,
    "ibkr flex with codes": _with_section_codes(_FLEX),
    "ibkr flex xml": _XML,
}

POSITIONS = _BOTH | {
    "schwab": f'"Positions for account Cash ...111 as of 06:00 PM ET, 2024/03/05"\n\n{_SCHWAB}',
    "fidelity": """\
Account Number,Account Name,Symbol,Description,Quantity,Last Price,Last Price Change,\
Current Value,Type
Z1,Individual,SPAXX**,HELD IN MONEY MARKET,,,,$700.00,Cash,
Z1,Individual,AAA,ALPHA FUND,60,$50.00,+$0.10,$3000.00,Cash,
Z1,Individual,AAA,ALPHA FUND,40,$50.00,+$0.10,$2000.00,Margin,
Z1,Individual,Pending Activity,,,,-$200.00,

"A paragraph of legal text, with a comma."

"Date downloaded Mar-05-2024 6:00 p.m ET"
""",
    "fidelity monthly": """\
Account Type,Account,Beginning mkt Value,Ending mkt Value
Individual,Z1,5000.00,5500.00

Symbol/CUSIP,Description,Quantity,Price,Beginning Value,Ending Value,Cost Basis
,
Z1
Stocks
AAA,ALPHA FUND ,100.00000,50.00000,unavailable,5000.00,4000.00
Subtotal of Stocks,,,,,5000.00,4000.00,,,,
Z1
Core Account
QZZZQ,INSURED DEPOSIT,500.00000,1.00000,500.00,500.00,not applicable
Subtotal of Core Account,,,,,500.00,,,,,
""",
    "degiro en": "Product,Symbol/ISIN,Amount,Closing,Local value,,Value in EUR" + _DEGIRO_HOLDINGS,
    "degiro nl": "Product,Symbool/ISIN,Aantal,Slotkoers,Lokale waarde,,Waarde in EUR"
    + _DEGIRO_HOLDINGS,
    "degiro de": "Produkt,Symbol/ISIN,Anzahl,Schlusskurs,Wert,,Wert in EUR" + _DEGIRO_HOLDINGS,
    "degiro pl": "Produkt,Symbol/ISIN,Suma,Kurs,Lokalna wartość,,Wartość w EUR" + _DEGIRO_HOLDINGS,
    "degiro cs": "Produkt,Symbol/ISIN,Množství,Uzavírací,Hodnota,,Hodnota v EUR" + _DEGIRO_HOLDINGS,
    "degiro es": "Producto,Symbol/ISIN,Cantidad,Precio de,Valor local,,Valor en EUR"
    + _DEGIRO_HOLDINGS,
    "degiro fr, older": f"""\
Produit,Ticker/ISIN,Quantité,Clôture,Devise,Montant en EUR
CASH & CASH FUND (USD),,,,USD 500.00,"460,00"
ALPHA FUND,{AAA},100,"50,00",USD 5000.00,"4600,00"
""",
}

HISTORIES = _BOTH | {
    "schwab": """\
"Transactions  for account Cash ...111 as of 03/06/2024 02:21:05 PM ET"
"Date","Action","Symbol","Description","Quantity","Price","Fees & Comm","Amount"
"03/06/2024 as of 03/05/2024","Sell","BBB","BETA FUND","20","$80.00","$1.00","$1,599.00"
"03/04/2024","Buy","AAA","ALPHA FUND","100","$50.00","$1.50","-$5,001.50"
"Transactions Total","","","","","","","-$3,402.50",
""",
    "fidelity": """

Run Date,Action,Symbol,Description,Type,Quantity,Price ($),Commission ($),Fees ($),\
Accrued Interest ($),Amount ($),Cash Balance ($),Settlement Date
 03/05/2024, YOU SOLD BEST BUY FUND (BBB) (Cash), BBB, BEST BUY FUND,Cash,-20,80,,1,,1599,\
Processing,03/07/2024
 03/04/2024, YOU BOUGHT ALPHA DIVIDEND (AAA) (Cash), AAA, ALPHA,Cash,100,50,1,0.5,,-5001.5,9,

"A paragraph of legal text."
Date downloaded 03/06/2024 3:00 pm
""",
    "fidelity, half quoted": """
Brokerage

Run Date,Account,Action,Symbol,Security Description,Security Type,Quantity,Price ($),\
Commission ($),Fees ($),Accrued Interest ($),Amount ($),Settlement Date
 03/05/2024,"Joint" Z1," YOU SOLD BETA (BBB) (Cash)", BBB," BETA",Cash,-20,80,,1,,1599,03/07/2024
 03/04/2024,"Joint" Z1," YOU BOUGHT ALPHA (AAA) (Cash)", AAA," ALPHA",Cash,100,50,1.5,,,-5001.5,
""",
    "trading 212, gross and net": f"""\
Action,Time (UTC),ISIN,Ticker,ID,No. of shares,Price / share,Currency (Price / share),Gross Total,\
Currency (Gross Total),Currency conversion fee,Currency (Currency conversion fee),Taxes,\
Currency (Taxes),Net Total,Currency (Net Total)
Market buy,2024-03-04 14:30:03+00:00,{AAA},AAA,EOF1,100,50.00,USD,4001.20,EUR,1.20,EUR,,,,EUR
Market sell,2024-03-05 14:30:05+00:00,{BBB},BBB,EOF2,20,80.00,USD,1280.00,EUR,,,0.80,EUR,1279.20,EUR
""",
    "trading 212": f"""\
Action,Time,ISIN,Ticker,Name,ID,No. of shares,Price / share,Currency (Price / share),\
Exchange rate,Result,Currency (Result),Total,Currency (Total),Finra fee,Currency (Finra fee),\
Currency conversion fee,Currency (Currency conversion fee)
Market buy,2024-03-04 14:30:03.613,{AAA},AAA,"Alpha",EOF1,100.0000000000,50.00,USD,1.25,,"GBP",\
4001.20,"GBP",,,1.20,"GBP"
Limit sell,2024-03-05 14:30:05,{BBB},BBB,"Beta",EOF2,20.0000000000,80.00,USD,1.25,3.10,"GBP",\
1279.20,"GBP",0.50,USD,0.40,"GBP"
""",
    "trading 212, older": f"""\
Action,Time,ISIN,Ticker,Name,No. of shares,Price / share,Currency (Price / share),Exchange rate,\
Result (USD),Total (USD),Stamp duty (USD),Notes,ID
Market buy,2024-03-04 14:30:03,{AAA},AAA,"Alpha",100,50.00,USD,1.00000,,5001.50,1.50,,EOF1
Market sell,2024-03-05 14:30:05,{BBB},BBB,"Beta",20,80.00,USD,1.00000,3.10,1599.00,1.00,,EOF2
""",
    "degiro en": "Date,Time,Product,ISIN,Reference exchange,Venue,Quantity,Price,,Local value,,"
    "Value EUR,Exchange rate,AutoFX Fee,Transaction and/or third party fees EUR,Total EUR,"
    "Order ID," + _DEGIRO_TRADES,
    "degiro de": "Datum,Uhrzeit,Produkt,ISIN,Referenzbörse,Ausführungsort,Anzahl,Kurs,,"
    "Wert in Lokalwährung,,Wert EUR,Wechselkurs,AutoFX-Gebühr,"
    "Transaktionsgebühren und/oder Fremdkosten EUR,Gesamt EUR,Order-ID," + _DEGIRO_TRADES,
    "degiro fr": "Date,Heure,Produit,Code ISIN,Place boursière,Lieu d'exécution,Quantité,Cours,,"
    "Montant devise locale,,Montant EUR,Taux de change,Frais conversion AutoFX,"
    "Frais de courtage et/ou de parties,Montant négocié EUR,ID Ordre" + _DEGIRO_TRADES,
    "degiro es": "Fecha,Hora,Producto,ISIN,Bolsa de referencia,Centro de ejecución,Número,Precio,,"
    "Valor local,,Valor EUR,Tipo de cambio,Comisión AutoFX,"
    "Costes de transacción y/o externos EUR,Total EUR,ID Orden," + _DEGIRO_TRADES,
    "degiro it": "Data,Ora,Prodotto,ISIN,Borsa di riferimento,Borsa,Quantità,Quotazione,,"
    "Valore locale,,Valore EUR,Tasso di cambio,Commissione AutoFX,"
    "Costi di transazione e/o di terze parti EUR,Totale EUR,ID Ordine," + _DEGIRO_TRADES,
    "degiro pt": "Data,Hora,Produto,ISIN,Bolsa de referência,Bolsa,Quantidade,Preços,,Valor local,,"
    "Valor EUR,Taxa de Câmbio,Taxa Autofx,Custos de transação e/ou taxas de terceiros,Total EUR,"
    "ID da Ordem," + _DEGIRO_TRADES,
    "degiro pl": "Data,Czas,Produkt,ISIN,Giełda referencyjna,Miejsce wykonania,Liczba,Kurs,,"
    "Wartość lokalna,,Wartość EUR,Kurs wymiany,Opłaty AutoFX,"
    "Opłata transakcyjna DEGIRO i/lub opłata stron,Razem EUR,Identyfikator zlecenia,"
    + _DEGIRO_TRADES,
    "degiro cs, older": f"""\
Datum,Čas,Produkt,ISIN,Reference,Venue,Počet,Cena,,Hodnota v domácí měně,,Hodnota,,Směnný kurz,\
Transaction and/or third,,Celkem,,ID objednávky
04-03-2024,15:30,ALPHA,{AAA},NDQ,XNAS,100,50.00,USD,-5000.00,USD,-4000.00,EUR,1.25,-1.20,EUR,\
-4001.20,EUR,a1
05-03-2024,15:30,BETA,{BBB},NDQ,XNAS,-20,80.00,USD,1600.00,USD,1280.00,EUR,1.25,-0.80,EUR,\
1279.20,EUR,a2
""",
    "degiro nl, oldest": f"""\
Datum,Tijd,Product,ISIN,Exchange,Aantal,,Koers,,Lokale waarde,,Waarde,Wisselkoers,,Kosten,,Totaal,\
Order Id
04-03-2024,15:30,ALPHA,{AAA},NDQ,100,USD,50.0000,USD,-5000.00,EUR,-4000.00,1.25,EUR,-1.20,EUR,\
-4001.20,a1
05-03-2024,15:30,BETA,{BBB},NDQ,-20,USD,80.0000,USD,1600.00,EUR,1280.00,1.25,EUR,-0.80,EUR,\
1279.20,a2
""",
    "degiro account statement": f"""\
Datum,Tijd,Valutadatum,Product,ISIN,Omschrijving,FX,Mutatie,,Saldo,,Order Id
05-03-2024,15:30,05-03-2024,BETA,{BBB},DEGIRO Transactiekosten,,USD,"-1,00",USD,"9,00",a2
05-03-2024,15:30,05-03-2024,BETA,{BBB},"Verkoop 20 @ 80 USD",,USD,"1600,00",USD,"9,00",a2
04-03-2024,15:30,04-03-2024,ALPHA,{AAA},Valuta Creditering,"1,25",USD,"5000,00",USD,"0,00",a1
04-03-2024,15:30,04-03-2024,ALPHA,{AAA},DEGIRO Transactiekosten,,USD,"-1,50",USD,"9,00",a1
04-03-2024,15:30,04-03-2024,ALPHA,{AAA},"Koop 100 @ 50,0 USD",,USD,"-5000,00",USD,"9,00",a1
""",
    "degiro account statement, de": f"""\
Datum,Uhrze,Valutadatum,Produkt,ISIN,Beschreibung,FX,Änderung,,Saldo,,Order-ID
05-03-2024,15:30,05-03-2024,BETA,{BBB},DEGIRO Transaktionsgebühren,,USD,"-1,00",USD,"9,00",a2
05-03-2024,15:30,05-03-2024,BETA,{BBB},Verkauf 20 zu je 80 USD ({BBB}),,USD,"1600,00",USD,"9,00",a2
04-03-2024,15:30,04-03-2024,ALPHA,{AAA},DEGIRO Transaktionsgebühren,,USD,"-1,50",USD,"9,00",a1
04-03-2024,15:30,04-03-2024,ALPHA,{AAA},Kauf 100 zu je 50 USD ({AAA}),,USD,"-5000,00",USD,"9,00",a1
""",
    "ibkr transaction history": """\
Statement,Header,Field Name,Field Value
Statement,Data,Title,Transaction History
Summary,Header,Field Name,Field Value
Summary,Data,Base Currency,GBP
Transaction History,Header,Date,Account,Description,Transaction Type,Symbol,Quantity,Price,\
Price Currency,Gross Amount ,Commission,Net Amount
Transaction History,Data,2024-03-05,U***1,BETA,Sell,BBB,-20.0,80.0,USD,1280.0,-0.8,1279.2
Transaction History,Data,2024-03-04,U***1,ALPHA,Buy,AAA,100.0,50.0,USD,-4000.0,-1.2,-4001.2
""",
}
HISTORIES["ibkr transaction history, older"] = (
    HISTORIES["ibkr transaction history"].replace("Price Currency,", "").replace(",USD", "")
)
