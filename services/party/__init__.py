"""A site's service: the only one that reads its table or holds its shares."""
