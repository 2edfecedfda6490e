"""From runs to rankings, tables, charts and the page."""
