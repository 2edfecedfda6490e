"""The token stream of a `.pomdp` file: line ends mean nothing, and `#` starts a comment."""

import re
from collections import deque
from collections.abc import Iterator

from .._util.errors import PormabError
from ..model.checks import LARGEST_NUMBER
from .text import UNDECODED

HEADERS = ("discount", "values", "states", "actions", "observations")
SECTIONS = (*HEADERS, "start", "T", "O", "R")
KEYWORDS = (*SECTIONS, "uniform", "identity", "reset", "include", "exclude", "reward", "cost")

_AFTER_HEADER = (":", "include", "exclude")

NUMBER = re.compile(r"[-+]?([0-9]++\.?[0-9]*+|\.[0-9]++)([eE][-+]?[0-9]{1,3})?")
INDEX = re.compile(r"[0-9]{1,18}")
_PIECE = re.compile(r"\n|#[^\n]*|[:*]|[^\s:*#]+")


class Tokens:
    """Tokens with a short look ahead. The empty string is the end of the file."""

    def __init__(self, text: str) -> None:
        self._source = self._scan(text)
        self._ahead: deque[tuple[str, int]] = deque()
        self.line = 1  # of the token last taken

    @staticmethod
    def _scan(text: str) -> Iterator[tuple[str, int]]:
        line = last = 1
        for match in _PIECE.finditer(text):
            token = match[0]
            if token == "\n":
                line += 1
            elif token[0] != "#":
                if not token.isascii() and UNDECODED.search(token):
                    raise PormabError(
                        f"line {line}: a name is not UTF-8, and its code page is unknown; "
                        "save the file as UTF-8"
                    )
                last = line
                yield token, line
        while True:
            yield "", last

    def peek(self, distance: int = 0) -> str:
        while len(self._ahead) <= distance:
            self._ahead.append(next(self._source))
        return self._ahead[distance][0]

    def take(self) -> str:
        token, self.line = self._ahead.popleft() if self._ahead else next(self._source)
        return token

    def skip(self, token: str) -> bool:
        """Take the next token if it is `token`."""
        found = self.peek() == token
        if found:
            self.take()
        return found

    def at_section(self) -> bool:
        """Whether a header, the start, an entry or the end comes next."""
        if self.peek() == "start" and self.peek(1) in ("include", "exclude"):
            return True
        return self.peek() == "" or self.peek(1) == ":"

    def until_section(self, most: int) -> list[str]:
        words: list[str] = []
        while not self.at_section():
            words.append(self.take())
            if len(words) > most:
                raise self.fault(f"a list runs past {most:,} entries, which is the limit")
        return words

    def number(self, wanted: str) -> float:
        token = self.take()
        if not NUMBER.fullmatch(token) or not abs(float(token)) <= LARGEST_NUMBER:
            raise self.unexpected(token, wanted)
        return float(token)

    def fault(self, message: str) -> PormabError:
        return PormabError(f"line {self.line}: {message}")

    def unexpected(self, token: str, wanted: str) -> PormabError:
        found = repr(token[:40]) if token else "the end of the file"
        hint = "; write decimals with a point, and no commas" if "," in token else ""
        return self.fault(f"expected {wanted}, found {found}{hint}")


def starts_with_header(text: str) -> bool:
    first = (match[0] for match in _PIECE.finditer(text) if match[0][0] not in "\n#")
    return next(first, "").lower() in (*HEADERS, "start") and next(first, "") in _AFTER_HEADER
