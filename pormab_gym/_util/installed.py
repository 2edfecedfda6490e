"""Telling the user's code from this project's and from that of installed libraries."""

import functools
import os
import site
import sys
import sysconfig

# The top-level packages of this project.
OURS = ("pormab_gym", "pormab_agents")
# The packages whose calls can lie between a user's code and this project's, these included.
LIBRARY_PACKAGES = (*OURS, "gymnasium", "stable_baselines3", "sb3_contrib")
# How the names of their modules start.
LIBRARIES = tuple(f"{package}." for package in LIBRARY_PACKAGES)


@functools.cache
def installed_folders() -> tuple[str, ...]:
    """The folders of the standard library and of packages, as named and with links resolved.

    Each is normalised by `os.path.normcase`, and ends in a separator.
    """
    folders = list(map(sysconfig.get_path, ("stdlib", "platstdlib", "purelib", "platlib")))
    folders.append(site.getusersitepackages())
    # Windows keeps the compiled modules of the standard library here.
    folders.append(os.path.join(sys.base_prefix, "DLLs"))
    # Debian and environments that inherit packages have more folders than `sysconfig` names. On
    # Windows this list also holds the whole prefix, where the user's own code may be.
    folders += [folder for folder in site.getsitepackages() if folder.endswith("-packages")]
    folders += list(map(os.path.realpath, folders))
    return tuple(dict.fromkeys(os.path.normcase(os.path.join(folder, "")) for folder in folders))


def is_installed(path: str | os.PathLike[str]) -> bool:
    """Whether a file or folder is in the standard library or among the installed packages."""
    return any(
        os.path.normcase(resolve(path)).startswith(installed_folders())
        for resolve in (os.path.abspath, os.path.realpath)
    )
