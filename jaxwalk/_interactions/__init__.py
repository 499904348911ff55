"""Whatever makes particles depend on each other: its value, its rate, its draw and its faults.

Floor 9.
"""
