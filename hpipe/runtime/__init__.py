"""Running graphs: clusters, threads, memory, spilling and progress. It knows no mathematics."""
