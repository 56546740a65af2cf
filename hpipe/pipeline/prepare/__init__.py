"""From a source to a store: the census, the sample, the buckets and their plans."""
