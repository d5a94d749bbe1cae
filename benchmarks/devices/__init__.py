"""Whether a device gives the right results, and what a compiler makes for one that is not here."""
