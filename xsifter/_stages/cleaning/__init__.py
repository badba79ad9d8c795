"""Finding the times and the events that do not belong in the summed image."""
