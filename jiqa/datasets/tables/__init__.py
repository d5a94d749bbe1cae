"""Tables of ratings, of pairs and of other tools' scores, as people really save them."""
