"""The experiments of the four papers, and the methods that they compare with."""
