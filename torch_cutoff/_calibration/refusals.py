"""The errors for a target that is well formed, but that the rows do not support."""


class UnreachableError(ValueError):
    """No band meets the target on these rows."""


class UncertifiableError(UnreachableError):
    """The rows cannot certify the target. The message says why, and what they can certify.

    Attributes:
        rows_needed: If the rows are too few, about how many would do; with groups, how many
            groups. None if more would not help, because the scorer is not good enough.
    """

    def __init__(self, message: str, rows_needed: int | None = None) -> None:
        super().__init__(message)
        self.rows_needed = rows_needed
