"""From a table or a ruling, and the data already known, to the rows that must be added."""
