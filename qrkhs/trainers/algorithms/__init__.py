"""The paper's algorithms, one in each file, and their parts."""
