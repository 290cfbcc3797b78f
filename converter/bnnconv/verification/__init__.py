"""Compares a converted file with its source."""

from bnnconv.verification.comparison import Block, Verification, verify, verify_source

__all__ = ["Block", "Verification", "verify", "verify_source"]
