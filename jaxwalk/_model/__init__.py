"""What the engines run: species, each with a chain, and their interactions.

Floor 10.
"""
