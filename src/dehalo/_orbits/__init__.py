"""Orbits from positions, and the search along orbits in the epochs' stacks.

May import: _numerics, _combine.
"""
