"""`spn.effects.reference` on shares. `parts.run_part` is the holders' half of one part."""
