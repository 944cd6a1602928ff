"""What a member needs in order to join: its card, its services' settings, and a way to run them."""
