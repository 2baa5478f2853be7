"""The measurements of ``aodlab benchmark``. Each part returns the rows of a table, as dicts of plain values."""
