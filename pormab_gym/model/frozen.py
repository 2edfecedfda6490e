"""The base of the immutable model classes."""

import functools
from typing import Any, ClassVar, NoReturn, Self

import numpy as np


class Frozen:
    """An object that shows its constructor's arguments as attributes, and never changes."""

    _ARGUMENTS: ClassVar[tuple[str, ...]]

    def _freeze(self, **attributes: object) -> None:
        for value in attributes.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        vars(self).update(attributes)

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._ARGUMENTS}

    def replace(self, **changes: Any) -> Self:
        """A new object with some of the constructor's arguments changed."""
        return type(self)(**(self._arguments() | changes))

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"{type(self).__name__} is immutable: use .replace({name}=...)")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"{type(self).__name__} is immutable")

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(type(self), **self._arguments()), ()

    def __deepcopy__(self, memo: object) -> Self:
        return self
