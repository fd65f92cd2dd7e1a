"""The ``aircomp`` command: launcher, error rates, sweeps, plots and benchmarks. It has no public Python API."""
