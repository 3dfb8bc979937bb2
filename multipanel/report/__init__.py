"""Tables of several results, and documents."""
