"""Dose engines behind one interface, and the operators that they give to optimisers."""
