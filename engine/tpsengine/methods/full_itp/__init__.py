"""Full inverse treatment planning by simulated annealing.

After Robini, Yang and Zhu, "A stochastic approach to full inverse treatment planning for
charged-particle therapy". Numbers in brackets are its equations. Its beams are our spots.
"""
