"""Files: results as NetCDF, and site arrays and tensor volumes as people save them.

Floor 16.
"""
