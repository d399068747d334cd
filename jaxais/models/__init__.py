"""Models, bounds and kinds of parameter: the changes of variables between a user's target and a sampler."""
