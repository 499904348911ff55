"""What is saved, and when: the result classes and, below them, their writer.

Floor 11.
"""
