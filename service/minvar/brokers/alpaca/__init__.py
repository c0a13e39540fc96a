"""Orders, fills and positions through Alpaca's Trading API."""
