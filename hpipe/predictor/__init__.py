"""`point_predictor`: from a store to an object that answers one point at a time."""
