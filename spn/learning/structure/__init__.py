"""Learning a network's structure from one site's own rows, in floats.

As in LearnSPN (Gens and Domingos, 2013), rows are split into clusters, and each cluster's columns
into blocks that hardly depend on each other. Each block is then a small mixture.
"""
