"""Which code is the user's own, and which is ours or an installed library's."""

import functools
import os
import site
import sysconfig

OURS = ("pormab_gym", "pormab_agents")
LIBRARIES = tuple(f"{name}." for name in (*OURS, "gymnasium", "stable_baselines3", "sb3_contrib"))


@functools.cache
def installed_folders() -> tuple[str, ...]:
    folders = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    return tuple(os.path.join(folder, "") for folder in folders)
