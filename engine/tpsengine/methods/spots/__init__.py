"""What the ion methods share: reaching the target, and placing spots."""
