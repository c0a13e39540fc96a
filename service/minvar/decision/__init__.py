"""From a mandate, the market as it was known and an account to target weights. Pure."""
