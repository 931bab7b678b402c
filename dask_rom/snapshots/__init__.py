"""What a Dataset of runs is: fields, parameters, masks, units, and its blocks."""
