"""Rewrites that leave each binary layer as a convolution that gives raw sums."""
