"""What a user assumes: kernels, means, geometry and their parameters."""
