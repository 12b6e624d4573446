"""What one frame shows: its maps, candidates and limits, and the measures of its primary.

May import: _numerics, _calibrate, _core_fit, _psf, _moons, _deconvolve.
"""
