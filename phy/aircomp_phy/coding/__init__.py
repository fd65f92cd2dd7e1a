"""Values <-> coded bits."""
