"""Answers that need no time stepping: each is a few linear solves with a chain's generator.

Floor 13.
"""
