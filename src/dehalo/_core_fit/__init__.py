"""Step 1 of the paper: the frame's resolution, the body's outline and a Moffat PSF, to start from.

May import: _numerics, _calibrate.
"""
