"""The ion pencil beam: the final dose, and two quicker linear operators."""
