"""The frames of one epoch together: shared speckles, the search over velocities, and tracks.

May import: _numerics, _moons, _detect.
"""
