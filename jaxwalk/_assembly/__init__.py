"""Assembling a chain: a scheme's weights times a domain's links, with the other coefficients.

Floor 8.
"""
