"""All that a scheme is written with."""
