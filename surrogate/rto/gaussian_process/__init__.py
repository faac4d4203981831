"""What the visits say about the plant, as Gaussian processes: where to go, and when to stop."""
