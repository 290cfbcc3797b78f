"""Run binary neural networks, fast, in the stock TFLite interpreter."""
