"""Independent searches for the modes of a target, which go on until they agree about where its mass is."""
