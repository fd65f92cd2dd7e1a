"""A scheme at work: its devices in their groups, their transmissions, and the total that the server makes of them."""
