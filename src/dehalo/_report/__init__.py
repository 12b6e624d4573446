"""The report's static pages.

May import: _formats, _inventory, _plots, _campaign.
"""
