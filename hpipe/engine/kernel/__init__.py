"""A kernel as compiled code evaluates it: blocks of its matrix, and their derivatives."""
