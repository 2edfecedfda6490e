"""The `pormab` command."""
