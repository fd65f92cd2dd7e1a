"""Symbols <-> samples: the OFDM frame, and the trigger that announces it."""
