"""From what is due to an approved decision."""
