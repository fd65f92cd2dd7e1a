"""Figures of results: sorting them into panels and curves, and writing those as PNG, PDF and CSV."""
