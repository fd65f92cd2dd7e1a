"""The ``aircomp`` command, and its experiments as functions."""

from .experiments import measure_error_rate, measure_nmse, run_scenario

__all__ = ["measure_error_rate", "measure_nmse", "run_scenario"]
