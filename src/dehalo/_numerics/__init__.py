"""Array tools that every stage shares: boxes, convolutions, point sources, noise and robust statistics.

May import: nothing else.
"""
