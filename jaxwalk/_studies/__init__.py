"""Questions answered with the engines: agreement, noise, sensitivity and fits.

Floor 15.
"""
