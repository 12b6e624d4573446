"""A campaign's frames, epochs and targets: each job's files read, and handed to the numerical code.

May import: _numerics, _calibrate, _moons, _combine, _body, _orbits, _readers, _formats, _workflow.
"""
