"""The one error that a user of this package can mend."""


class DataError(ValueError):
    """Data is missing or damaged, or a data set, model or split is unusable. The message is one line."""


class UnusableDatasetError(DataError):
    """`Dataset` refuses its arguments. The ``problem`` reads on from the data set's name."""

    def __init__(self, problem: str) -> None:
        super().__init__(problem)
        self.problem = problem

    def __str__(self) -> str:
        return f"dataset {self.problem}"
