"""The ways that orders leave and fills return."""
