"""The parts of run_lce_vs_ours.py. Only `export`, and what it imports, needs TensorFlow."""
