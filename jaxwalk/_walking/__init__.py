"""One replicate of a walk: whole particles from a density, and their moves.

Floor 13.
"""
