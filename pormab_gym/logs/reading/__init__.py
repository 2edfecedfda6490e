"""Reading logs of who got which action when, and what was seen.

A *long* log has a row for each unit and step. A *wide* log has a row for each unit, and columns for
each period. Start with `reader.py`, which takes either through these stages:

- `sheets.py` and `workbooks.py` give a file's rows as text.
- `header.py` finds the header, and which columns hold each field.
- `cells.py` reads those columns, and `rows.py` decides which rows count.
- `steps.py` turns the labels of `numerals.py` and `dates.py` into steps that count from 0.

The result is the `Log` of `log.py`, which knows no model. `translation.py` and `labels.py` later
match its text to a model's actions and signals, and `ending.py` cuts it off at a given today.
`writer.py` and `episodes.py` go the other way, and write tables and simulated logs.
"""
