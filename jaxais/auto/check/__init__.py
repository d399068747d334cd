"""The fourth step: whether the answer can be trusted, and what to do if it cannot."""
