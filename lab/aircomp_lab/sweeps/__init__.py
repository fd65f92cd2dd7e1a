"""Grids of settings: planning their points, measuring them side by side, and keeping the results."""
