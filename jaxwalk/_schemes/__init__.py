"""Stencils for a tensor.

A scheme writes the tensor, in the lattice's integer coordinates, as a sum of weights times
e e^T over integer directions e.

Floor 6.
"""
