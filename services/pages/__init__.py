"""Writing results and answers to files, for the commands and the consoles."""
