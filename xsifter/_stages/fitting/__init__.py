"""Fitting sources: point sources, close pairs, extended templates, and the astrometric shifts of visits."""
