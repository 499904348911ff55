"""Densities and their derivatives.

Floor 12.
"""
