"""Phrases that the messages and reports about logs have in common."""

from collections.abc import Sequence


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 unit" and "1,200 units"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def listed(texts: Sequence[str], limit: int = 12) -> str:
    """Quote up to `limit` of a user's texts, each clipped, and say how many more there are."""
    quoted = ", ".join(repr(text[:30]) for text in texts[:limit])
    return f"{quoted} and {len(texts) - limit:,} more" if len(texts) > limit else quoted


def and_more(count: int) -> str:
    """Return what follows the first of `count` cases in a message, such as " (and 3 more)"."""
    return f" (and {count - 1:,} more)" if count > 1 else ""
