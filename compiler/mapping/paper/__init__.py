"""The method of Bytyn et al., which is the baseline."""
