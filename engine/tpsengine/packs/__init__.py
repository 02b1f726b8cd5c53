"""Sixteen numbers at a time, in the processor's vector registers.

A compiler vectorises a loop only if it can prove it safe and thinks it worth while, and gives up
in silence. Code on packs is vector code on any processor, in single precision.
"""
