"""The planning methods. Each chooses what to deliver, and hands the weights to the optimiser."""
