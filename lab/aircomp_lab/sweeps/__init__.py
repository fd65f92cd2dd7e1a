"""Grids of settings: planning their configurations, measuring them side by side, and keeping the results."""
