"""What names, attributes and types mean: axes, units, dates, classes and labels."""
