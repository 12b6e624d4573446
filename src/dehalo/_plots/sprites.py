"""The layout of a frame's strip of cut-outs, which the picture and its page must agree on."""

CUTOUT_PX = 72
MOST_CUTOUTS = 40
