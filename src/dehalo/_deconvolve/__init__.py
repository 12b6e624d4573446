"""Blind deconvolution of one frame: the object step, the alternation, the weights, and the verdict on the fit.

May import: _numerics, _calibrate, _core_fit, _psf, _moons.
"""
