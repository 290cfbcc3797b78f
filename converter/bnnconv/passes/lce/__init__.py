"""Larq Compute Engine's ops, to ours and back. docs/lce.md describes them."""
