"""One module for each subcommand of ``aircomp``."""
