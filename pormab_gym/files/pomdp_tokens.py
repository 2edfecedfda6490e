"""The token stream of a `.pomdp` file, in which line ends mean nothing and `#` starts a comment."""

import re
from collections import deque
from collections.abc import Iterator

from .._util.errors import PormabError
from ..model.checks import LARGEST_NUMBER
from .text import UNDECODED

# Every file has these headers. One that has no `observations` besides is an MDP.
REQUIRED_HEADERS = ("discount", "values", "states", "actions")
# These sections come before the entries, in any order.
PREAMBLE_SECTIONS = (*REQUIRED_HEADERS, "observations", "start")
# These start an entry of the transitions, the observation probabilities or the rewards.
ENTRY_SECTIONS = ("T", "O", "R")
SECTIONS = (*PREAMBLE_SECTIONS, *ENTRY_SECTIONS)
# One of these may stand between `start` and its colon.
START_MODES = ("include", "exclude")
# Other solvers do not take these words as the name of a state, an action or an observation.
KEYWORDS = (*SECTIONS, *START_MODES, "uniform", "identity", "reset", "reward", "cost")

NUMBER = re.compile(r"[-+]?([0-9]++\.?[0-9]*+|\.[0-9]++)([eE][-+]?[0-9]{1,3})?")
INDEX = re.compile(r"[0-9]{1,18}")
# This matches a line end, a comment, a colon, a wildcard or a word.
_LEXEME = re.compile(r"\n|#[^\n]*|[:*]|[^\s:*#]+")


def _scan(text: str) -> Iterator[tuple[str, int]]:
    """Yield each token with its line, and then the empty string for ever."""
    line = last_token_line = 1
    for match in _LEXEME.finditer(text):
        token = match.group()
        if token == "\n":
            line += 1
        elif token[0] != "#":
            if not token.isascii() and UNDECODED.search(token):
                raise PormabError(
                    f"line {line}: a name is not UTF-8, and its code page is unknown; "
                    "save the file as UTF-8"
                )
            last_token_line = line
            yield token, line
    while True:
        yield "", last_token_line


class Tokens:
    """A stream of tokens with look-ahead. The empty string stands for the end of the file.

    Attributes:
        line: The line of the token that was last taken.
    """

    def __init__(self, text: str) -> None:
        self._source = _scan(text)
        self._ahead: deque[tuple[str, int]] = deque()
        self.line = 1

    def peek(self, distance: int = 0) -> str:
        """The next token, or the one `distance` after it, without taking any."""
        while len(self._ahead) <= distance:
            self._ahead.append(next(self._source))
        token, _ = self._ahead[distance]
        return token

    def take(self) -> str:
        token, self.line = self._ahead.popleft() if self._ahead else next(self._source)
        return token

    def take_if(self, token: str) -> bool:
        """Take the next token if it is `token`, and say whether it was."""
        matches = self.peek() == token
        if matches:
            self.take()
        return matches

    def take_number(self, expected: str) -> float:
        """Take a number. If there is none, the error says what was `expected`."""
        token = self.take()
        if not NUMBER.fullmatch(token) or not abs(float(token)) <= LARGEST_NUMBER:
            raise self.unexpected(token, expected)
        return float(token)

    def take_until_section(self, max_words: int) -> list[str]:
        words: list[str] = []
        while not self.at_section():
            words.append(self.take())
            if len(words) > max_words:
                raise self.fault(f"a list runs past {max_words:,} entries, which is the limit")
        return words

    def at_section(self) -> bool:
        """Whether a new section or the end of the file comes next."""
        if self.peek() == "start" and self.peek(1) in START_MODES:
            return True
        return self.peek() == "" or self.peek(1) == ":"

    def fault(self, message: str) -> PormabError:
        """An error on the current line."""
        return PormabError(f"line {self.line}: {message}")

    def unexpected(self, token: str, expected: str) -> PormabError:
        description = repr(token[:40]) if token else "the end of the file"
        hint = "; write decimals with a point, and no commas" if "," in token else ""
        return self.fault(f"expected {expected}, found {description}{hint}")


def starts_with_header(text: str) -> bool:
    """Whether the text starts as a `.pomdp` file does."""
    lexemes = (match.group() for match in _LEXEME.finditer(text))
    tokens = (lexeme for lexeme in lexemes if not lexeme.startswith(("\n", "#")))
    return next(tokens, "").lower() in PREAMBLE_SECTIONS and next(tokens, "") in (":", *START_MODES)
