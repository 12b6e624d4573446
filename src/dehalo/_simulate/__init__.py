"""Simulated campaigns with their truth.

May import: _numerics, _formats, _inventory, _orbits.
"""
