"""Many replicates: batches, devices, tallies and checkpoints.

Floor 14.
"""
