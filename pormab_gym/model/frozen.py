"""The base class that makes `Arm` and `Problem` immutable."""

import functools
from typing import Any, ClassVar, NoReturn, Self

import numpy as np


class Frozen:
    """An object that has its constructor's arguments as attributes, and never changes.

    A subclass lists those arguments in `_ARGUMENTS`, and sets its attributes with `_freeze`.
    Copying and unpickling call the constructor again, so every instance has been validated.
    """

    _ARGUMENTS: ClassVar[tuple[str, ...]]

    def _freeze(self, **attributes: object) -> None:
        """Set attributes during construction. Arrays are made read-only."""
        for value in attributes.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        vars(self).update(attributes)

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._ARGUMENTS}

    def replace(self, **changes: Any) -> Self:
        """Make a copy with some of the constructor's arguments changed.

        Args:
            **changes: Any arguments of the constructor, by name.

        Returns:
            The new object, which is validated like any other.
        """
        return type(self)(**(self._arguments() | changes))

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"{type(self).__name__} is immutable: use .replace({name}=...)")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"{type(self).__name__} is immutable")

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(type(self), **self._arguments()), ()

    def __deepcopy__(self, memo: object) -> Self:
        return self


def constructor_arguments(instance: Frozen) -> dict[str, Any]:
    """The arguments that would make an equal arm or problem. An arm's tables are as stored."""
    return instance._arguments()
