"""Market data on its way in: readers, sources, calendars and quality checks."""
