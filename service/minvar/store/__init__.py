"""Tables, queries and the event log, on SQLite and PostgreSQL."""
