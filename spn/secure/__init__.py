"""Training and evaluation on shares. Each folder mirrors the cleartext one of the same name."""
