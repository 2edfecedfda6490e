"""The largest files that are read. Each limit is checked before the memory it guards is taken."""

from .._util.errors import PormabError

# These are the limits on problem files and `.pomdp` files, which docs/problems.md lists.
FILE_BYTES = 64 * 2**20
NESTING = 16  # the depth of brackets in JSON
ARMS = 5_000_000
STATES = 5_000
ACTIONS = 1_000
SIGNALS = 10_000
STORED_ENTRIES = 20_000_000  # the transition and signal entries that are stored, over all arms
DENSE_ENTRIES = 500_000_000  # those of one arm with its zeros, which its fingerprint must all read
BELIEF_ENTRIES = 200_000_000  # the number of arms times the most states of any arm
WILDCARD_WRITES = 1_000_000_000  # the entries that a `.pomdp` file's wildcards set

# These are the limits on logs.
LOG_BYTES = 2**30
LOG_ROWS = 20_000_000  # the rows, or the cells of a log that has a column for each period
LOG_SPAN = 1_000_000  # the steps from a log's first to its last
LOG_STEPS = 100_000_000  # the steps of all units, each counted from its first row
WORKBOOK_BYTES = 256 * 2**20  # the size of a workbook once it is unpacked
SHEET_ROWS = 2**20  # the rows of one sheet, which is also Excel's limit


def check_limit(what: str, found: int, limit: int) -> None:
    """Refuse a problem's file that has more than `limit` of something."""
    if found > limit:
        raise PormabError(
            f"{found:,} {what} is over the limit of {limit:,} for files; "
            "build a problem of this size in Python"
        )


def check_log(what: str, found: int, limit: int) -> None:
    """Refuse a log that has more than `limit` of something."""
    if found > limit:
        advice = "keep fewer units or steps"
        if "workbook" in what:
            advice += ", or save it as CSV"
        raise PormabError(f"{found:,} {what} is over the limit of {limit:,} for logs; {advice}")


def check_sizes(states: int, actions: int, signals: int) -> None:
    """Refuse an arm that is too large."""
    check_limit("states", states, STATES)
    check_limit("actions", actions, ACTIONS)
    check_limit("signals", signals, SIGNALS)
    entries = actions * states * (states + signals)
    check_limit("transition and signal entries", entries, DENSE_ENTRIES)


def check_stored(entries: int) -> None:
    """Refuse a file whose arms would store too many probabilities."""
    check_limit("transition and signal entries to store", entries, STORED_ENTRIES)
