"""Splices members' outbound WebSockets together. It sees ciphertext, and keeps no state."""
