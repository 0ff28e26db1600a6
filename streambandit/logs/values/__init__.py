"""From a table's cells to checked columns of names, numbers and times."""
