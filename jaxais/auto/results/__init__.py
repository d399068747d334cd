"""What `sample` and `probability` return."""
