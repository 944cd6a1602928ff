"""Relays sealed queries between clients and parties. It keeps no state."""
