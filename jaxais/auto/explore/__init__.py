"""The first step: finding where the mass is."""
