"""A model's parameters: what each kind is like, the tree that holds them, and their names."""
