"""The user's table of ratings, as people really save it."""
