"""The program of a worker's child process. It is run by its path, before this package is imported.

Python trusts a compiled file whose source has the same size and the same second of change. So here
the user's code and ours are compiled from their source, and the loaders' class keeps a digest of
the very bytes that were compiled, for `sources`.
"""

import hashlib
import json
import os
import sys
from importlib.machinery import SourceFileLoader
from types import CodeType


def _compile_from_source(installed: tuple[str, ...], ours: list[str]) -> None:
    usual, digests = SourceFileLoader.get_code, dict[str, str]()
    SourceFileLoader.pormab_digests = digests  # type: ignore[attr-defined]

    def get_code(self: SourceFileLoader, fullname: str) -> CodeType | None:
        # This repeats `installed.is_installed`, which must not be imported yet.
        paths = (resolve(self.path) for resolve in (os.path.abspath, os.path.realpath))
        is_installed = any(os.path.normcase(path).startswith(installed) for path in paths)
        if is_installed and fullname.partition(".")[0] not in ours:
            return usual(self, fullname)
        source = self.get_data(self.path)
        digests[os.path.abspath(self.path)] = hashlib.sha256(source).hexdigest()[:32]
        return self.source_to_code(source, self.path)

    SourceFileLoader.get_code = get_code  # type: ignore[method-assign, assignment]


if __name__ == "__main__":
    sys.path[:], folders, packages = json.loads(sys.argv.pop())
    _compile_from_source(tuple(folders), packages)
    from pormab_gym.runs.worker import serve

    serve()
