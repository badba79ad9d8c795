"""The user's lists: tables of positions, catalogues to match, and lists of observations."""
