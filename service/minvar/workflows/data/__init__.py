"""Taking market data into the store, and ruling on it."""
