"""Fields, rings and Shamir's sharing: all that one party computes with no communication."""
