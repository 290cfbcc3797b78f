"""Rewrites for speed and size, once every tensor has its type."""
