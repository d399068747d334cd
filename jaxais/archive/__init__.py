"""Arrays and checkpoints by name, with the migrations that run as a file loads. Nothing here knows a sampler."""
