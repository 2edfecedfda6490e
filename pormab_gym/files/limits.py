"""The largest files that are read. Each limit is checked before the memory it guards is taken."""

from .._util.errors import PormabError

FILE_BYTES = 64 * 2**20
NESTING = 16
ARMS = 5_000_000
STATES = 5_000
ACTIONS = 1_000
SIGNALS = 10_000
NUMBERS = 20_000_000  # transition and signal entries that are stored, over a file's arms
WITH_ZEROS = 500_000_000  # one arm's, which are all read for its fingerprint
BELIEF_ENTRIES = 200_000_000  # arms times the most states of any arm
WRITES = 1_000_000_000  # entries set by a .pomdp file's wildcards

LOG_BYTES = 2**30
LOG_ROWS = 20_000_000  # or cells under periods
LOG_SPAN = 1_000_000  # steps from a log's first to its last
LOG_STEPS = 100_000_000  # over all units, from each one's first row
WORKBOOK_BYTES = 256 * 2**20  # unpacked
SHEET_ROWS = 2**20  # as in Excel


def check_limit(what: str, found: int, limit: int) -> None:
    if found > limit:
        raise PormabError(
            f"{found:,} {what} is over the limit of {limit:,} for files; "
            "build a problem of this size in Python"
        )


def check_log(what: str, found: int, limit: int) -> None:
    if found > limit:
        raise PormabError(
            f"{found:,} {what} is over the limit of {limit:,} for logs; keep fewer units or steps"
            + ", or save it as CSV" * ("workbook" in what)
        )


def check_sizes(states: int, actions: int, signals: int) -> None:
    check_limit("states", states, STATES)
    check_limit("actions", actions, ACTIONS)
    check_limit("signals", signals, SIGNALS)
    entries = actions * states * (states + signals)
    check_limit("transition and signal entries", entries, WITH_ZEROS)


def check_stored(entries: int) -> None:
    check_limit("transition and signal entries to store", entries, NUMBERS)
