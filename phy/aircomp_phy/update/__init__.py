"""A model's arrays <-> values, and the control channel's messages about them."""
