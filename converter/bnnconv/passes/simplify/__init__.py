"""Rewrites that undo a front end's spelling, so that each layer is one op with constant weights."""
