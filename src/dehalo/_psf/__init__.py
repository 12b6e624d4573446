"""The PSF: its prior, its fit under a fixed scene (step 3 of the paper), and what optics allows it to be.

May import: _numerics.
"""
