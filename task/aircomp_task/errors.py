"""The one error that a user of this package can mend."""


class DataError(ValueError):
    """Data is missing or damaged, or a data set, model or split is unusable. The message is one line."""
