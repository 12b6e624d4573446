"""Point sources among speckles: the filter, its calibration, the rival hypotheses, and the chance of a peak.

May import: _numerics, _psf.
"""
