"""Where a sweep's results go: memory, or a store that can be resumed."""
