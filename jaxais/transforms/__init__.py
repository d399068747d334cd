"""Changes of variables, as functions of positions. Nothing here knows a sampler or a result."""
