"""Playing a Gymnasium environment: faithful copies of it, and what its methods return."""
