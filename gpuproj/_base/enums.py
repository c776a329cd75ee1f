"""Integer enumerations that are safe to hand to NumPy."""

import enum


class _LookupInC(enum.EnumMeta):
    """NumPy asks an operand's class for special attributes, and discards any exception.

    In Python 3.11 a missing one runs Python code, where a Ctrl-C would be raised, and so lost.
    """

    __getattr__ = type.__getattribute__


class IntEnum(enum.IntEnum, metaclass=_LookupInC):
    """An `enum.IntEnum` whose use in a NumPy expression runs no Python code."""
