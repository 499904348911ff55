"""Walls and masks: where each move leads, and what it meets on the way.

Floor 7.
"""
