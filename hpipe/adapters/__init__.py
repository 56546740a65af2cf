"""hpipe in the idioms of xarray and scikit-learn."""
