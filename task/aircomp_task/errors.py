"""The errors that a user of this package can fix."""


class DataError(ValueError):
    """Data is missing or damaged, or a data set, model or split is unusable. The message is one line."""


class UnusableDatasetError(DataError):
    """`Dataset` rejects its arguments. ``problem`` is the part of the message that follows the data set's name."""

    def __init__(self, problem: str) -> None:
        super().__init__(problem)
        self.problem = problem

    def __str__(self) -> str:
        return f"dataset {self.problem}"
