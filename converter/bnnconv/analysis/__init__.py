"""Questions that passes ask of a graph. They are answered by value, not by how the model spells a thing."""
