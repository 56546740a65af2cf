"""The solvers behind one interface, and the walk over the parts that every pass takes."""
