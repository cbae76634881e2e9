"""`safeswarm stress`: searches for the scenes in which a controller fails, and shrinks them."""
