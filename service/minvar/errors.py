"""Errors that a user can act on. Each message names the cause, the place and the way out."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pydantic import ValidationError


class MinvarError(Exception):
    """The base of every error that a user can act on. Shown as it is, without a traceback.

    >>> import minvar
    >>> try:
    ...     minvar.step([0.01, -0.02])
    ... except minvar.MinvarError as error:
    ...     print(error)
    Returns must have the shape (days, assets), not (2,).
    """


class SettingsError(MinvarError, ValueError):
    """An option or a setting is wrong, alone or together with another."""


class DataError(MinvarError, ValueError):
    """A file, a reply or a table cannot be read or trusted."""


class EstimationError(MinvarError, ValueError):
    """The returns cannot support the strategy."""


class InfeasibleError(MinvarError):
    """No portfolio satisfies all the constraints."""


class SolverError(MinvarError):
    """The optimiser failed on a problem that should have a solution."""


class NotFoundError(MinvarError):
    """No portfolio, decision or order goes by that name."""


class ConflictError(MinvarError):
    """The request is well formed, but the present state does not allow it."""


class ForbiddenError(MinvarError):
    """The settings do not let a request over the network do this."""


class StoreError(MinvarError):
    """The database cannot be used just now, or not by this version."""


class MissingExtraError(MinvarError, ImportError):
    """A feature needs a package that is not installed by default."""

    def __init__(self, feature: str, extra: str) -> None:
        super().__init__(
            f"{feature} needs the '{extra}' extra. "
            f"In a clone of minvar, run: pip install '.[{extra}]'"
        )


def describe_invalid(error: "ValidationError") -> str:
    """Name each field and its fault, but not its value, which may be a secret."""
    return "; ".join(
        f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}" for fault in error.errors()
    )
