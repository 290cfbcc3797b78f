"""What the ops are: one record each, their NumPy reference, and the bits, windows and fixed point that they use."""
