"""Private utilities that every other package may import. Nothing here knows about RL."""
