"""The ways to add values in the air, one file each."""
