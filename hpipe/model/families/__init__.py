"""How observations follow from the Gaussian field: by a family's law, or through a transform."""
