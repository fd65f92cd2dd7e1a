"""What is learned: the data sets, their split over devices, the models, training and evaluation.

Importing this package does not load torch, which is imported when it is first needed.
"""

from .datasets import DATASETS, prepare_data
from .errors import DataError
from .task import MODELS, Task

__all__ = ["DATASETS", "MODELS", "DataError", "Task", "prepare_data"]
