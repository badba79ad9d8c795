"""What the steady sky should give at each place: diffuse background, known sources and their streaks."""
