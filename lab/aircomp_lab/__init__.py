"""The ``aircomp`` command: launcher, error-rate curves and benchmarks. It has no public Python API."""
