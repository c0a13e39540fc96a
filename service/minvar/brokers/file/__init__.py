"""Orders as files in an outbox folder."""
