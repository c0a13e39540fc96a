"""The only code that joins the store, market data, estimation and brokers."""
