"""Queries for explaining, verifying and exporting the record."""
