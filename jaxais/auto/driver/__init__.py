"""Running the stages, and answering them with the target's values."""
