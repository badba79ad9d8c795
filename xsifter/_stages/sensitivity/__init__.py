"""What could have been found: the chance of detection, and the maps, areas and counts that follow from it."""
