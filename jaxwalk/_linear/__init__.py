"""Sparse linear solves with a chain's generator.

Floor 5.
"""
