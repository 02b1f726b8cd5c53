"""The figures of any RT Dose, and how two differ."""
