"""Adjusted effects: a generalised linear model over all sites' rows, fitted by Newton's method.

The fit is a fixed series of parts. In each, every site adds up `sums` over its own rows, and a few
coarse values are opened from their total. `progress` is what everyone knows from those values.
`reference` works them out in the clear, and `spn.secure.effects` on shares.
"""
