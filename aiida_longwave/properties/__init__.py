"""What can be asked for, and how each result follows from the tensors of the engine."""
