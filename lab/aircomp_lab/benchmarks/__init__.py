"""What ``aircomp bench`` measures. Each part is a function that yields `Figure` objects."""
