"""Raw exposures to frames: detector faults, sky, saturation, and where the primary is.

May import: _numerics.
"""
