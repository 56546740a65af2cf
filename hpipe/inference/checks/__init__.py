"""Whether a model and a method are any good."""
