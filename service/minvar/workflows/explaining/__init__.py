"""A past decision, in figures and in words."""
