"""Parameters that vary: what stands for one, its smooth field, and where a model has them."""
