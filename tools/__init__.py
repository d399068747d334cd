"""Upkeep: the public names and their snapshot, the hooks that build the site, and a check of the installs."""
