"""Multiple access: one group's frames through the air, their soundings, and their decoding."""
