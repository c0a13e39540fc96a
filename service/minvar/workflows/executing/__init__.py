"""From an approved decision to the broker, and its fills back."""
