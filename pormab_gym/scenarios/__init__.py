"""The scenario families, one in each file, and the suites that are made of them.

A family's module docstring is its manual, in Markdown. `scripts/generate_docs.py` turns it into the
family's page under `docs/envs/`. Its function's docstring is the summary that `pormab list` shows.
"""
