"""Rewrites that leave only packed bits between binary layers."""
