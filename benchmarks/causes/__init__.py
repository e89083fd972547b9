"""How often a planted mistake is named first, and how often a healthy run is blamed."""
